// Action hits with two workers beside one. The rounds are many and short, since one says little.
import fs from 'node:fs'
import { KIB, tempDir } from '../../support/data.js'
import { machineCode, makeCorpus, resultsOver } from '../rig/corpus.js'
import { grpcWorkloads, rateOf } from '../rig/grpc-load.js'
import { repeatHit } from '../rig/h2load.js'
import { downloadAtRandom, uploadAll } from '../rig/wrk.js'
import { rowOf, startOneAndTwo, timedOnBoth } from './rounds.js'

const ROUNDS = 21

export async function hits(scope) {
  const servers = await startOneAndTwo(scope)
  const blobs = makeCorpus(machineCode(), 4 * KIB, 6000)
  const results = { dir: tempDir() }
  const keys = resultsOver(blobs).map(({ key }) => key)
  fs.writeFileSync(`${results.dir}/names`, keys.join(''))
  const { 'update-ac': updates, 'hit-ac': lookups } = grpcWorkloads(blobs, true)
  for (const server of servers) {
    await uploadAll(server, blobs, 64)
    await rateOf(server, updates, { connections: 4, lanes: 64 })
  }
  const clients = {
    'HTTP, wrk': async (server, connections) =>
      (await downloadAtRandom(server, results, { connections, kind: 'ac', seconds: 1 })).perSecond,
    'gRPC, h2load': (server, lanes) =>
      repeatHit(server, lookups.calls[0], { connections: 4, lanes, seconds: 1 }),
    'gRPC, Go': (server, lanes) =>
      rateOf(server, { ...lookups, repeatMs: 1000 }, { connections: 4, lanes }),
  }
  const rows = {}
  for (const [name, client] of Object.entries(clients)) {
    for (const lanes of [64, 256]) {
      const load = (server) => client(server, lanes)
      const runs = []
      for (let round = -2; round < ROUNDS; round++) {
        const run = await timedOnBoth(servers, round, load)
        // In the first two, each worker compiles its code and sees each result.
        if (round >= 0) runs.push(run)
      }
      rows[`${name}, ${lanes} at a time`] = rowOf(runs)
    }
  }
  console.table(rows)
}
