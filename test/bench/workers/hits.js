// Action hits with two workers beside one. The rounds are many and short, since one says little.
import fs from 'node:fs'
import { KIB, tempDir } from '../../support/data.js'
import { machineCode, makeCorpus, resultsOver } from '../rig/corpus.js'
import { grpcWorkloads, rateOf } from '../rig/grpc-load.js'
import { repeatHit } from '../rig/h2load.js'
import { median, startOurs } from '../rig/servers.js'
import { downloadAtRandom, uploadAll } from '../rig/wrk.js'
import { rounded, rowOf, startOneAndTwo, timedOnBoth } from './rounds.js'

const ROUNDS = 21

export async function hits(scope) {
  const servers = await startOneAndTwo(scope)
  // Two servers that share nothing, each with half of the load, show what the machine allows.
  const apart = [servers[0], await startOurs(scope, { grpc: true, workers: 1 })]
  const blobs = makeCorpus(machineCode(), 4 * KIB, 6000)
  const results = { dir: tempDir() }
  const keys = resultsOver(blobs).map(({ key }) => key)
  fs.writeFileSync(`${results.dir}/names`, keys.join(''))
  const { 'update-ac': updates, 'hit-ac': lookups } = grpcWorkloads(blobs, true)
  for (const server of new Set([...servers, ...apart])) {
    await uploadAll(server, blobs, 64)
    await rateOf(server, updates, { connections: 4, lanes: 64 })
  }
  const clients = {
    'HTTP, wrk': async (server, connections) =>
      (await downloadAtRandom(server, results, { connections, kind: 'ac', seconds: 1 })).perSecond,
    'gRPC, h2load': (server, lanes, connections) =>
      repeatHit(server, lookups.calls[0], { connections, lanes, seconds: 1 }),
    'gRPC, Go': (server, lanes, connections) =>
      rateOf(server, { ...lookups, repeatMs: 1000 }, { connections, lanes }),
  }
  const rows = {}
  for (const [name, client] of Object.entries(clients)) {
    for (const lanes of [64, 256]) {
      const runs = []
      const ofApart = []
      for (let round = -2; round < ROUNDS; round++) {
        const run = await timedOnBoth(servers, round, (server) => client(server, lanes, 4))
        const [first, second] = await Promise.all(apart.map((one) => client(one, lanes / 2, 2)))
        // In the first two, each worker compiles its code and sees each result.
        if (round < 0) continue
        runs.push(run)
        ofApart.push((first + second) / run[0].rate)
      }
      const control = { 'two servers, to one': rounded(median(ofApart), 2) }
      rows[`${name}, ${lanes} at a time`] = { ...rowOf(runs), ...control }
    }
  }
  console.table(rows)
}
