// tap's own command, with each test file run by plain Node. tap would give every file a loader that
// records its modules, for coverage and `--changed`. That takes most of a second of CPU per file.
import childProcess from 'node:child_process'
import { syncBuiltinESMExports } from 'node:module'

const isTracking = (arg) => arg === '--enable-source-maps' || arg.includes('@tapjs/processinfo')

const { spawn } = childProcess
childProcess.spawn = (command, args, options) =>
  spawn(
    command,
    args.filter((arg) => !isTracking(arg)),
    { ...options, env: { ...options.env, NODE_OPTIONS: process.env.NODE_OPTIONS } },
  )
syncBuiltinESMExports()

await import('../node_modules/.bin/tap')
