// What each shortcut in src/runtime gains: a server with it and one without, in interleaved rounds.
import { execFileSync } from 'node:child_process'
import { setTimeout } from 'node:timers/promises'
import { startOrigin } from '../support/assets.js'
import { makeCertificate } from '../support/certificate.js'
import { inLanes, KIB, MIB, tempDir } from '../support/data.js'
import { ROOT, succeed } from '../support/servers.js'
import { machineCode, makeCorpus } from './rig/corpus.js'
import { benchmark, cleanups, median, memoryMib, startOurs } from './rig/servers.js'
import { downloadAtRandom, uploadAll } from './rig/wrk.js'

const ROUNDS = 5
const code = machineCode()
const [small, large] = [makeCorpus(code, 4 * KIB, 8000), makeCorpus(code, 16 * MIB, 16)]
const compressed = Array.from({ length: 4 }, (_, n) =>
  execFileSync('zstd', ['-3'], {
    input: code.subarray(n * MIB).subarray(0, 16 * MIB),
    maxBuffer: 32 * MIB,
  }),
)

async function perSecond(count, work) {
  const startMs = performance.now()
  await work()
  return (1000 * count) / (performance.now() - startMs)
}

/** Each gives a figure of which more is better. */
const WORKLOADS = {
  'put-4k': (server) => uploadAll(server, small, 32),
  'put-16m': (server) => uploadAll(server, large, 4),
  async 'get-16m'(server) {
    await uploadAll(server, large, 4)
    return (await downloadAtRandom(server, large, { connections: 4 })).perSecond
  },
  'putz-16m': (server) =>
    perSecond(12, () =>
      inLanes(4, 12, async (n) => {
        const headers = { 'content-encoding': 'zstd' }
        const { status } = await server.put(`/kv/${n}`, compressed[n % 4], { headers })
        if (status !== 200) throw new Error(`an upload got ${status}`)
      }),
    ),
  async 'get-4k after a pause'(server) {
    await uploadAll(server, small, 256)
    // V8 makes a full collection in a process that has been idle for eight seconds.
    await setTimeout(10_000)
    return (await downloadAtRandom(server, small, { connections: 32, seconds: 2 })).perSecond
  },
  async 'get-4k with 1,000 connections'(server) {
    await uploadAll(server, small, 256)
    return (await downloadAtRandom(server, small, { connections: 1000, seconds: 4 })).perSecond
  },
  async 'less memory under put-4k and get-4k'(server) {
    await uploadAll(server, small, 32)
    await downloadAtRandom(server, small, { connections: 32 })
    return 1 / memoryMib(server.child, 'RssAnon')
  },
  'refusing 15,000 bad values': (server) =>
    perSecond(30, () =>
      inLanes(1, 30, async () => {
        const body = JSON.stringify({ hashes: Array(15_000).fill(0) })
        const { status } = await server.send('POST', '/v8/artifacts', { body })
        if (status !== 400) throw new Error(`a bad query got ${status}`)
      }),
    ),
}

const TRIALS = [
  ['buffer-pool', 'put-16m'],
  ['buffer-pool', 'get-16m'],
  ['early-free', 'put-16m'],
  ['zlib-contexts', 'put-4k'],
  ['zlib-contexts', 'get-16m'],
  ['zlib-decoder', 'putz-16m'],
  ['system-zstd', 'put-16m'],
  ['system-zstd', 'get-16m'],
  ['pool-priority', 'put-16m'],
  ['tick-shape', 'get-4k after a pause'],
  ['heap-flags', 'get-4k with 1,000 connections'],
  ['heap-flags', 'less memory under put-4k and get-4k'],
  ['first-fault', 'refusing 15,000 bad values'],
]

async function onServer(workload, off) {
  process.env.ARIA_CACHE_SHORTCUTS_OFF = off
  const scope = cleanups()
  try {
    return await WORKLOADS[workload](await startOurs(scope))
  } finally {
    await scope.run()
  }
}

/** A miss at a server whose authority is added to the system's. */
async function lookupsOverTls(off) {
  const scope = cleanups()
  const { cert, key, tls } = await makeCertificate()
  const env = {
    ARIA_CACHE_SHORTCUTS_OFF: off,
    ARIA_CACHE_REMOTE: (await startOrigin(scope, {}, { cert, key })).url,
    SSL_CERT_FILE: tls.cert_file,
  }
  const args = [`${ROOT}dist/cli/bin.cjs`, 'run', '--output', 'out', '--', 'touch', 'out']
  const miss = () =>
    succeed(process.execPath, args, { env: { ...env, ARIA_CACHE_LOCAL: tempDir() } })
  return perSecond(10, () => inLanes(1, 10, miss)).finally(() => scope.run())
}

async function report(shortcut, workload, measure) {
  const ratios = []
  for (let round = 0; round < ROUNDS; round++) {
    const figures = {}
    for (const off of round % 2 ? ['', shortcut] : [shortcut, '']) figures[off] = await measure(off)
    ratios.push(figures[''] / figures[shortcut])
  }
  console.log(`${shortcut.padEnd(16)} ${median(ratios).toFixed(2)}  ${workload}`)
}

await benchmark(async () => {
  const isAsked = (shortcut) => [undefined, shortcut].includes(process.argv[2])
  for (const [shortcut, workload] of TRIALS.filter(([name]) => isAsked(name))) {
    await report(shortcut, workload, (off) => onServer(workload, off))
  }
  if (isAsked('added-authorities'))
    await report('added-authorities', '`aria-cache run` over TLS', lookupsOverTls)
})
