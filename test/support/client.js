import fs from 'node:fs'
import { isSettled } from '../../dist/client/keys/file-hashes.js'
import { eventually, tempDir, writeFiles } from './data.js'
import { ROOT, run } from './servers.js'

const { bin } = JSON.parse(fs.readFileSync(`${ROOT}package.json`))
export const BIN = ROOT + bin['aria-cache']
export const LAUNCHER = ROOT + bin['aria-run']

/** The two ways to run a command through the cache: the words before its flags. */
export const FRONTS = { 'aria-cache run': [process.execPath, BIN, 'run'], 'aria-run': [LAUNCHER] }

let runtimeDir
/** Variables that give this test file a helper of its own, which ends when its folder goes. */
export function ownHelper() {
  runtimeDir ??= tempDir()
  return { XDG_RUNTIME_DIR: runtimeDir }
}

/** A project folder with a local cache of its own, in which `aria-cache` can be run. */
export function project(
  files,
  env = {},
  [program, ...front] = FRONTS['aria-cache run'],
  dir = tempDir(),
) {
  const [cwd, cacheDir] = [fs.realpathSync(writeFiles(dir, files)), tempDir()]
  const variables = { ARIA_CACHE_LOCAL: cacheDir, ARIA_CACHE_STATS: '1', ...ownHelper(), ...env }
  const cli = (args, more) =>
    run(process.execPath, [BIN, ...args], { cwd, env: { ...variables, ...more } })
  return {
    cwd,
    cacheDir,
    variables,
    cli,
    write: (more) => writeFiles(cwd, more),
    read: (name) => fs.readFileSync(`${cwd}/${name}`),
    remove: (name) => fs.rmSync(`${cwd}/${name}`, { recursive: true }),

    /** Resolves once the client can tell from each file's times that it has held still. */
    settled: () =>
      eventually('the files have settled', () =>
        ['.', ...fs.readdirSync(cwd, { recursive: true })].every((name) =>
          isSettled(fs.lstatSync(`${cwd}/${name}`), Date.now()),
        ),
      ),

    /**
     * `line` is split at spaces. The result has the `outcome` and `why` that --cache-stats printed.
     */
    async run(line, more) {
      const args = [...front, ...(Array.isArray(line) ? line : line.split(' '))]
      const result = await run(program, args, { cwd, env: { ...variables, ...more } })
      const [, outcome, why] =
        /^aria-cache: (local hit|remote hit|miss|uncached) \((.*)\)$/m.exec(result.stderr) ?? []
      return { ...result, outcome, why }
    },
  }
}

/** The helper that `aria-run` would call with these variables, if one is there. */
export function helperOf({ XDG_RUNTIME_DIR }) {
  const dir = `${XDG_RUNTIME_DIR}/aria-cache-${process.geteuid()}`
  const name = fs.existsSync(dir) && fs.readdirSync(dir).find((one) => one.startsWith('at-'))
  if (!name) return undefined
  const [port, pid] = fs.readFileSync(`${dir}/${name}`, 'utf8').split(' ').map(Number)
  return { dir, file: `${dir}/${name}`, port, pid }
}

/** What the client has printed, apart from the line of --cache-stats. */
export const warningsIn = (stderr) => stderr.match(/^aria-cache: (?!miss|\w+ hit).*/gm) ?? []
