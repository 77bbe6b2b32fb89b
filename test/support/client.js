import fs from 'node:fs'
import { tempDir, writeFiles } from './data.js'
import { ROOT, run } from './servers.js'

export const BIN = `${ROOT}${JSON.parse(fs.readFileSync(`${ROOT}package.json`)).bin['aria-cache']}`

/** A project folder with a local cache of its own, in which `aria-cache` can be run. */
export function project(files, env = {}) {
  const [cwd, cacheDir] = [fs.realpathSync(writeFiles(tempDir(), files)), tempDir()]
  const variables = { ARIA_CACHE_LOCAL: cacheDir, ARIA_CACHE_STATS: '1', ...env }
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

    /**
     * `line` is split at spaces. The result has the `outcome` and `why` that --cache-stats printed.
     */
    async run(line, more) {
      const result = await cli(['run', ...(Array.isArray(line) ? line : line.split(' '))], more)
      const [, outcome, why] =
        /^aria-cache: (local hit|remote hit|miss|uncached) \((.*)\)$/m.exec(result.stderr) ?? []
      return { ...result, outcome, why }
    },
  }
}
