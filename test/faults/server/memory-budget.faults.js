// One server takes every greedy load in turn, since what one leaves behind adds to the next.
import fs from 'node:fs'
import t from 'tap'
import { MEMORY_CEILING_BYTES } from '../../../dist/cache/memory-budget.js'
import { eventually, MIB, sha256, text } from '../../support/data.js'
import { GREED_ENV, LOADS, OTHER_WRITER, stock, WRITER } from '../../support/greed.js'
import { grpcClient, writeRequests } from '../../support/grpc.js'
import { spawnServer } from '../../support/servers.js'

const PROMISED_MIB = 600
const ROUNDS = 5
t.setTimeout(900_000)

const server = await spawnServer(t, { env: { ...GREED_ENV, ARIA_CACHE_SERVER_WORKERS: '1' } })
const stocked = await stock(server.as(WRITER))
const other = server.as(OTHER_WRITER)
// A scrape has no token, so its idle connection may have had to give way with a flood that has none.
const usedBytes = () =>
  eventually('it is scraped', () => server.metric('request_memory_bytes').catch(() => false))

function anonymousMib() {
  const status = fs.readFileSync(`/proc/${server.child.pid}/status`, 'utf8')
  return /RssAnon:\s+(\d+)/.exec(status)[1] / 1024
}

for (const [name, load] of Object.entries(LOADS)) {
  t.test(`others are served, in bounded memory, beside ${name}`, async (t) => {
    let peakMib = 0
    const sampler = setInterval(() => {
      peakMib = Math.max(peakMib, anonymousMib())
    }, 10)
    t.teardown(() => clearInterval(sampler))
    const endings = []
    await load({ teardown: (end) => endings.push(end) }, server, stocked)
    // Some loads are answered or refused at once, and never hold that much.
    const isHeavy = async () => (await usedBytes()) > 32 * MIB
    await eventually('the load holds memory', isHeavy, 2000).catch(() => {})

    const grpc = grpcClient(t, server.grpcUrl, { token: OTHER_WRITER })
    let [served, mostBytes] = [0, 0]
    for (let round = 0; round < ROUNDS; round++) {
      const blob = text(300_000)
      const resource = `blobs/${sha256(blob)}/${blob.length}`
      await grpc.write(writeRequests(`uploads/u/${resource}`, blob))
      const copies = [await grpc.read(resource), (await other.get(`/cas/${sha256(blob)}`)).body]
      if (copies.every((copy) => copy.equals(blob))) served++
      mostBytes = Math.max(mostBytes, await usedBytes())
    }
    t.equal(served, ROUNDS)
    t.ok(mostBytes < 1.1 * MEMORY_CEILING_BYTES, `${Math.round(mostBytes / MIB)} MiB of the budget`)

    for (const end of endings) end()
    await eventually('all is given back', async () => (await usedBytes()) < 2 * MIB, 120_000)
    t.ok(peakMib < PROMISED_MIB, `${Math.round(peakMib)} MiB`)
    t.notMatch(server.output(), /unexpectedly/)
  })
}
