// Reads and writes with two workers beside one, in interleaved rounds.
import { KIB } from '../../support/data.js'
import { machineCode, makeCorpus } from '../rig/corpus.js'
import { grpcWorkloads, rateOf } from '../rig/grpc-load.js'
import { downloadAtRandom, uploadAll } from '../rig/wrk.js'
import { rowOf, startOneAndTwo, timedOnBoth } from './rounds.js'

const ROUNDS = 5
const LANES = 64

export async function speed(scope) {
  const servers = await startOneAndTwo(scope)
  const code = machineCode()
  const runs = {}
  for (let round = 0; round < ROUNDS; round++) {
    const [small, medium] = [makeCorpus(code, 4 * KIB, 12_000), makeCorpus(code, 256 * KIB, 600)]
    const calls = grpcWorkloads(small, true)
    const get = (names, options) => async (server) =>
      (await downloadAtRandom(server, names, { connections: LANES, ...options })).perSecond
    const call = (name) => (server) => rateOf(server, calls[name], { connections: 4, lanes: LANES })
    const workloads = {
      'put-4k': (server) => uploadAll(server, small, LANES),
      'get-4k': get(small),
      'get-4k, a connection each': get(small, { headers: ['Connection: close'] }),
      'gRPC update-ac': call('update-ac'),
      'gRPC read-4k': call('read'),
      'gRPC find-100': call('find-100'),
      'put-256k': (server) => uploadAll(server, medium, 32),
      'get-256k': get(medium, { connections: 32 }),
    }
    for (const [name, load] of Object.entries(workloads)) {
      runs[name] = [...(runs[name] ?? []), await timedOnBoth(servers, round, load)]
    }
    for (const corpus of [small, medium]) corpus.remove()
  }
  console.table(Object.fromEntries(Object.entries(runs).map(([name, all]) => [name, rowOf(all)])))
}
