// Measures a hit on a module with 200 headers, beside `node -e 0` and ccache.
import { spawnSync } from 'node:child_process'
import { setTimeout } from 'node:timers/promises'
import { BuildCache } from 'aria-cache/client'
import { BIN, LAUNCHER, ownHelper, project } from '../support/client.js'
import { tempDir } from '../support/data.js'

const ROUNDS = 41
const headers = Array.from({ length: 199 }, (_, n) => [
  `include/h${n}.h`,
  `int f${n}(int);\n/* ${'text '.repeat(1000)} */\n`,
])
const { cwd, cacheDir } = project({
  ...Object.fromEntries(headers),
  'module.c': `${headers.map((_, n) => `#include "h${n}.h"\n`).join('')}int f(void) { return f0(1); }\n`,
})
await setTimeout(2500) // Neither cache trusts files that are brand new.

const command = ['gcc', '-O2', '-Iinclude', '-c', 'module.c']
const env = {
  PATH: process.env.PATH,
  ARIA_CACHE_LOCAL: cacheDir,
  CCACHE_DIR: tempDir(),
  ...ownHelper(),
}
function whole(...argv) {
  const { status, error } = spawnSync(argv[0], argv.slice(1), { cwd, env, stdio: 'ignore' })
  if (status !== 0) throw error ?? new Error(`${argv[0]} failed`)
}
const cache = new BuildCache({ cwd, dir: tempDir() })
const declared = { command: ['/bin/true'], inputs: ['include', 'module.c'] }
await cache.computeIfAbsent('object', ['module.o'], () => whole(...command))
const joining = ['--output', 'joined', '--', 'sh', '-c', 'cat module.c include/* >joined']

const work = {
  'key of a compile': () => cache.key({ command }),
  'key of a compile, first time': () => new BuildCache({ cwd, dir: tempDir() }).key({ command }),
  'key of 200 declared inputs, first time': () =>
    new BuildCache({ cwd, dir: tempDir() }).key(declared),
  'local lookup and restore': () =>
    cache.computeIfAbsent('object', ['module.o'], () => Promise.reject(new Error('it missed'))),
  'node -e 0': () => whole(process.execPath, '-e', '0'),
  'aria-cache run, a hit': () => whole(process.execPath, BIN, 'run', '--', ...command),
  'aria-run, a hit': () => whole(LAUNCHER, ...command),
  'aria-run, a declared hit': () => whole(LAUNCHER, ...joining),
  'ccache, a hit': () => whole('ccache', ...command),
}
const times = Object.fromEntries(Object.keys(work).map((name) => [name, []]))
for (let round = 0; round < ROUNDS; round++) {
  for (const [name, step] of Object.entries(work)) {
    const startMs = performance.now()
    await step()
    times[name].push(performance.now() - startMs)
  }
}
const medianOf = (name) => times[name].toSorted((a, b) => a - b)[ROUNDS >> 1]
console.log(
  process.version,
  String(spawnSync(process.execPath, [BIN, 'stats'], { env }).stdout).split('\n')[0],
)
console.table(
  Object.fromEntries(
    Object.keys(work).map((name) => [
      name,
      {
        ms: Number(medianOf(name).toFixed(1)),
        'to node': Number((medianOf(name) / medianOf('node -e 0')).toFixed(2)),
        'to ccache': Number((medianOf(name) / medianOf('ccache, a hit')).toFixed(2)),
      },
    ]),
  ),
)
