// A store of a million 200-byte entries, which do not compress, beside one of 100,000.
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { diskUsage, MIB, tempDir } from '../support/data.js'
import { makeCorpus } from './rig/corpus.js'
import { benchmark, median, memoryMib, startOurs } from './rig/servers.js'
import { downloadAtRandom, uploadAll } from './rig/wrk.js'

const noise = randomBytes(32 * MIB)
const batch = (count) => makeCorpus(noise, 200, count)

/** Uploads so many entries, and resolves to a corpus that has their names. */
async function fill(server, count) {
  const all = { dir: tempDir(), bytes: 200, rates: [] }
  for (let done = 0; done < count; done += 100_000) {
    const corpus = batch(100_000)
    all.rates.push(await uploadAll(server, corpus, 128))
    fs.appendFileSync(`${all.dir}/names`, corpus.hashes.join(''))
    all.hashes = corpus.hashes
    corpus.remove()
  }
  return all
}

await benchmark(async (scope) => {
  let large = await startOurs(scope)
  let small = await startOurs(scope)
  const [million, fewer] = [await fill(large, 1e6), await fill(small, 1e5)]
  async function compareReads() {
    const rates = [[], []]
    for (let round = 0; round < 7; round++) {
      rates[0].push((await downloadAtRandom(large, million, { connections: 32 })).perSecond)
      rates[1].push((await downloadAtRandom(small, fewer, { connections: 32 })).perSecond)
    }
    const [many, few] = rates.map(median).map(Math.round)
    return `${many}, or ${(many / few).toFixed(2)} of the ${few} with 100,000`
  }
  const figures = {
    'writes/s, last 100,000': Math.round(million.rates.at(-1)),
    'MB on disk': Math.round(diskUsage(large.dir) / 1e6),
    'anonymous MiB after the writes': memoryMib(large.child, 'RssAnon'),
  }

  figures['reads/s'] = await compareReads()
  figures['anonymous MiB after the reads'] = memoryMib(large.child, 'RssAnon')
  await small.stop()

  for (const signal of ['SIGTERM', 'SIGKILL']) {
    const times = []
    for (let round = 0; round < 3; round++) {
      // These are not in the index yet when the signal comes.
      const latest = batch(2000)
      await uploadAll(large, latest, 32)
      await large.stop(signal)
      const startMs = performance.now()
      large = await startOurs(scope, { dir: large.dir })
      const { status } = await large.get(`/cas/${latest.hashes.at(-1)}`)
      if (status !== 200) throw new Error(`the last entry got ${status}`)
      times.push(Math.round(performance.now() - startMs))
      await setTimeout(4000)
    }
    figures[`ms to the first hit after ${signal}`] = median(times)
  }

  // After a start, each entry's first use is written to the index.
  small = await startOurs(scope, { dir: small.dir })
  await setTimeout(2000)
  figures['reads/s after a start'] = await compareReads()
  figures['anonymous MiB after those'] = memoryMib(large.child, 'RssAnon')
  console.table(figures)
})
