// Measures us and another cache in interleaved rounds. Only the ratios mean anything elsewhere.
import { parseArgs } from 'node:util'
import { KIB, MIB, sha256 } from '../support/data.js'
import { machineCode, makeCorpus } from './rig/corpus.js'
import { benchmark, median, startNginx, startOurs } from './rig/servers.js'
import { downloadAtRandom, uploadAll } from './rig/wrk.js'

const SIZES = {
  '4k': { bytes: 4 * KIB, count: 12_000, connections: 32 },
  '256k': { bytes: 256 * KIB, count: 1000, connections: 32 },
  '16m': { bytes: 16 * MIB, count: 20, connections: 4 },
}

const { values: flags } = parseArgs({
  options: {
    against: { type: 'string' },
    token: { type: 'string' },
    rounds: { type: 'string', default: '3' },
    only: { type: 'string', default: Object.keys(SIZES).join() },
  },
})
const sizes = flags.only.split(',')
if (!sizes.every((size) => Object.hasOwn(SIZES, size)) || !/^[1-9]\d*$/.test(flags.rounds)) {
  console.error('--only takes 4k, 256k and 16m, and --rounds a whole number.')
  process.exit(2)
}

async function checkStored({ url, token }, hash) {
  const headers = {
    'accept-encoding': 'identity',
    ...(token && { authorization: `Bearer ${token}` }),
  }
  const response = await fetch(`${url.replace(/\/$/, '')}/cas/${hash}`, { headers })
  if (sha256(await response.bytes()) !== hash) throw new Error(`${url} sent wrong bytes`)
}

async function measure(server, corpus, connections) {
  const put = await uploadAll(server, corpus, connections)
  await checkStored(server, corpus.hashes.at(-1))
  const read = async (...headers) =>
    (await downloadAtRandom(server, corpus, { connections, headers })).perSecond
  return { put, get: await read(), getz: await read('Accept-Encoding: zstd') }
}

await benchmark(async (scope) => {
  const other = flags.against ? { url: flags.against, token: flags.token } : await startNginx(scope)
  const [ours, code, rates] = [await startOurs(scope), machineCode(), {}]
  for (let round = 0; round < Number(flags.rounds); round++) {
    for (const size of sizes) {
      const { bytes, count, connections } = SIZES[size]
      const corpus = makeCorpus(code, bytes, count)
      for (const server of round % 2 ? [ours, other] : [other, ours]) {
        for (const [verb, rate] of Object.entries(await measure(server, corpus, connections))) {
          rates[`${verb}-${size}`] ??= { ours: [], other: [] }
          rates[`${verb}-${size}`][server === ours ? 'ours' : 'other'].push(rate)
        }
      }
      corpus.remove()
    }
  }
  const rows = Object.entries(rates).map(([workload, { ours, other }]) => [
    workload,
    {
      [flags.against ? 'other' : 'nginx']: Math.round(median(other)),
      'aria-cache': Math.round(median(ours)),
      ratio: Number((median(ours) / median(other)).toFixed(2)),
    },
  ])
  console.table(Object.fromEntries(rows))
})
