// What each further worker adds to the server's memory, through one workload after another.
import { KIB, MIB } from '../../support/data.js'
import { machineCode, makeCorpus } from '../rig/corpus.js'
import { grpcWorkloads, rateOf } from '../rig/grpc-load.js'
import { memoryMib, startOurs } from '../rig/servers.js'
import { downloadAtRandom, uploadAll } from '../rig/wrk.js'
import { pidsOf } from './rounds.js'

/** Every server fills one this small at once, so that it is no part of their difference. */
const env = { ARIA_CACHE_STORAGE_HOT_CACHE_SIZE: '16MiB' }
const SIZES = [
  ['4k', 4 * KIB, 12_000, 64],
  ['256k', 256 * KIB, 600, 32],
  ['16m', 16 * MIB, 12, 4],
]

/** Of anonymous memory: the pages of the index and of Node itself are shared. */
async function peakMib(server, load) {
  const pids = pidsOf(server)
  const nowMib = () => pids.reduce((sum, pid) => sum + memoryMib({ pid }, 'RssAnon'), 0)
  const samples = []
  const timer = setInterval(() => samples.push(nowMib()), 50)
  await load(server).finally(() => clearInterval(timer))
  return Math.max(nowMib(), ...samples)
}

export async function memory(scope) {
  const servers = []
  for (const workers of [1, 2, 4])
    servers.push(await startOurs(scope, { grpc: true, workers, env }))
  const rows = {}
  async function measure(name, load) {
    const peaks = []
    for (const server of servers) peaks.push(await peakMib(server, load))
    const [one, two, four] = peaks
    rows[name] = {
      'one, MiB': one,
      'a second adds': two - one,
      'each of three more': Math.round((four - one) / 3),
    }
  }
  await measure('idle', async () => {})
  const code = machineCode()
  for (const [size, bytes, count, lanes] of SIZES) {
    const [forHttp, forGrpc] = [makeCorpus(code, bytes, count), makeCorpus(code, bytes, count)]
    await measure(`put-${size}`, (server) => uploadAll(server, forHttp, lanes))
    await measure(`get-${size}`, (server) =>
      downloadAtRandom(server, forHttp, { connections: lanes }),
    )
    for (const [verb, workload] of Object.entries(grpcWorkloads(forGrpc, size === '4k'))) {
      const name = verb.includes('-') ? verb : `${verb}-${size}`
      await measure(`gRPC ${name}`, (server) => rateOf(server, workload, { connections: 4, lanes }))
    }
    for (const corpus of [forHttp, forGrpc]) corpus.remove()
  }
  console.table(rows)
}
