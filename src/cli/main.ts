#!/usr/bin/env node
import { keepTickShape } from '../runtime/tick-shape.js'
import { exitWith } from './exit.js'
import { isHelpFlag, UsageError } from './flags.js'

/** It resolves to the exit code. */
type Run = (args: string[]) => Promise<number>

/** Each is loaded only when called, so that a quick command never pays for the server's code. */
const COMMANDS = new Map<string, () => Promise<{ run: Run }>>([
  ['serve', () => import('./serve.js')],
  ['run', () => import('./run.js')],
  ['flush', () => import('./flush.js')],
  ['explain', () => import('./explain.js')],
  ['stats', () => import('./stats.js')],
  ['go', () => import('./go.js')],
  ['xcode', () => import('./xcode.js')],
  ['login', () => import('./people/login.js')],
  ['logout', () => import('./people/logout.js')],
  ['token', () => import('./token.js')],
  ['inspect', () => import('./inspect.js')],
  ['purge', () => import('./purge.js')],
  ['import', () => import('./import.js')],
  ['check', () => import('./check.js')],
])

const USAGE = `Usage: aria-cache COMMAND [FLAGS]

  serve           Run the cache server
  run             Run a command through the local and the shared cache
  flush           Wait for the uploads of earlier runs
  explain         Say why the last run, or a whole build, missed
  stats           Show the hit rate and the time saved
  go              Be the go command's cache, as its GOCACHEPROG
  xcode           Serve Xcode's compilation cache, in front of the shared cache
  login, logout   Get a token of your own for a server, or give it up
  token list      List people's tokens
  token revoke    Revoke one, or shut a person out
  token new       Make a token and its config entry
  token exchange  Trade a short-lived OIDC token for one that lasts the job
  inspect         Show an entry of a running server
  purge           Delete entries by key, namespace, writer or time
  check           Verify a disk store, repair it or rebuild its index
  import          Load bazel-remote's cache folder

aria-cache COMMAND --help lists a command's flags.
`

async function main([name, ...args]: string[]): Promise<number> {
  if (name === '--version') {
    console.log((await import('../version.js')).VERSION)
    return 0
  }
  if (isHelpFlag(name) || name === 'help') {
    process.stdout.write(USAGE)
    return 0
  }
  const load = COMMANDS.get(name ?? '')
  if (!load) throw new UsageError(name ? `unknown command "${name}"` : 'name a command', USAGE)
  if (name === 'serve') keepTickShape()
  return (await load()).run(args)
}

await exitWith(main(process.argv.slice(2)))
