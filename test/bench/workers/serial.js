import { once } from 'node:events'
import net from 'node:net'
import { KIB, MIB } from '../../support/data.js'
import { machineCode, makeCorpus } from '../rig/corpus.js'
import { grpcWorkloads, rateOf } from '../rig/grpc-load.js'
import { median, startOurs } from '../rig/servers.js'
import { rounded, timed } from './rounds.js'

const LANES = 64

/** All calls go to the further worker, so whatever the primary does for them is the serial part. */
export async function serial(scope) {
  const server = await startOurs(scope, { grpc: true, workers: 2 })
  const { pid } = server.child
  const code = machineCode()
  const runs = {}
  for (let round = 0; round < 5; round++) {
    for (const [size, bytes, count] of [
      ['4k', 4 * KIB, 12_000],
      ['256k', 256 * KIB, 600],
      ['16m', 16 * MIB, 10],
    ]) {
      const corpus = makeCorpus(code, bytes, count)
      for (const [verb, workload] of Object.entries(grpcWorkloads(corpus, size === '4k'))) {
        if (verb === 'readz') continue
        const lanes = size === '16m' ? 4 : LANES
        const { rate, spent, total } = await timed(server, () =>
          rateOf(server, workload, { lanes }),
        )
        const calls = workload.repeatMs ? (rate * workload.repeatMs) / 1000 : workload.calls.length
        const others = [...spent].filter(
          ([id]) => id.startsWith(`${pid}/`) && id !== `${pid}/${pid}`,
        )
        const name = verb.includes('-') ? verb : `${verb}-${size}`
        const times = [
          total,
          spent.get(`${pid}/${pid}`),
          Math.max(...others.map(([, time]) => time)),
        ]
        runs[name] = [...(runs[name] ?? []), times.map((time) => time / calls)]
        // This one takes the primary's turn.
        const socket = net.connect(new URL(server.grpcUrl).port, '127.0.0.1')
        await once(socket, 'connect')
        socket.destroy()
      }
      corpus.remove()
    }
  }
  const rows = Object.entries(runs).map(([name, all]) => {
    const [total, serving, writer] = [0, 1, 2].map((at) => median(all.map((times) => times[at])))
    return [
      name,
      {
        'all, µs': rounded(total),
        "primary's serving thread": rounded(serving, 1),
        'its busiest other': rounded(writer, 1),
        'ceiling on 16 cores': rounded(1e6 / Math.max(total / 16, serving, writer)),
      },
    ]
  })
  console.table(Object.fromEntries(rows))
}
