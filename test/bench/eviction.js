// Writes a few times a cache's size at full speed. A single refusal fails the run.
import { randomBytes } from 'node:crypto'
import { diskUsage, KIB, MIB } from '../support/data.js'
import { machineCode, makeCorpus } from './rig/corpus.js'
import { benchmark, startOurs } from './rig/servers.js'
import { uploadAll } from './rig/wrk.js'

const [code, noise] = [machineCode(), randomBytes(32 * MIB)]
const LOADS = {
  '200 B': { source: noise, bytes: 200, count: 100_000, connections: 128, maxMib: 512 },
  '4 KiB': { source: code, bytes: 4 * KIB, count: 24_000, connections: 32, maxMib: 256 },
  '256 KiB': { source: code, bytes: 256 * KIB, count: 400, connections: 32, maxMib: 256 },
  '4 MiB': { source: code, bytes: 4 * MIB, count: 24, connections: 8, maxMib: 256 },
}
const FULL_ROUNDS = 5

const meanRate = (rates) => rates.length / rates.reduce((sum, rate) => sum + 1 / rate, 0)

await benchmark(async (scope) => {
  const rows = {}
  for (const [name, { source, bytes, count, connections, maxMib }] of Object.entries(LOADS)) {
    const server = await startOurs(scope, { args: ['--max-size', `${maxMib}MiB`] })
    const rates = { withRoom: [], full: [] }
    let peakBytes = 0
    while (rates.full.length < FULL_ROUNDS) {
      const corpus = makeCorpus(source, bytes, count)
      const rate = await uploadAll(server, corpus, connections)
      rates[(await server.metric('evictions_total')) > 0 ? 'full' : 'withRoom'].push(rate)
      peakBytes = Math.max(peakBytes, diskUsage(server.dir))
      corpus.remove()
    }
    const [withRoom, full] = [meanRate(rates.withRoom), meanRate(rates.full)]
    rows[name] = {
      entries: await server.metric('entries'),
      'writes/s with room': Math.round(withRoom),
      'when full': Math.round(full),
      ratio: Number((full / withRoom).toFixed(2)),
      'peak % of max_size': Math.round((100 * peakBytes) / (maxMib * MIB)),
    }
    await server.stop()
  }
  console.table(rows)
})
