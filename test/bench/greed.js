// A worker's memory under each of the greediest loads, and what another client sees meanwhile.
import { setTimeout } from 'node:timers/promises'
import { text } from '../support/data.js'
import { GREED_ENV, LOADS, OTHER_WRITER, stock, WRITER } from '../support/greed.js'
import { spawnServer } from '../support/servers.js'
import { memoryMib } from './rig/servers.js'

const SECONDS = 8
const only = new RegExp(process.argv[2] ?? '')

for (const [name, load] of Object.entries(LOADS).filter(([one]) => only.test(one))) {
  const endings = []
  const t = { teardown: (end) => endings.push(end) }
  const server = await spawnServer(t, { env: GREED_ENV })
  const stocked = await stock(server.as(WRITER))
  // A full hot cache.
  for (let n = 0; n < 8; n++) {
    const { hash } = await server.as(WRITER).upload(text(16 * 2 ** 20))
    await server.as(WRITER).get(`/cas/${hash}`)
  }
  const beforeMib = memoryMib(server.child, 'RssAnon')
  let [peakMib, slowestMs, budgetMib] = [0, 0, 0]
  const sampler = setInterval(() => {
    peakMib = Math.max(peakMib, memoryMib(server.child, 'RssAnon'))
  }, 10)
  await load(t, server, stocked)
  const other = server.as(OTHER_WRITER)
  for (const endMs = Date.now() + SECONDS * 1000; Date.now() < endMs; await setTimeout(100)) {
    const startMs = performance.now()
    const { hash } = await other.upload(text(300_000))
    await other.get(`/cas/${hash}`)
    slowestMs = Math.max(slowestMs, performance.now() - startMs)
    budgetMib = Math.max(budgetMib, (await server.metric('request_memory_bytes')) / 2 ** 20)
  }
  clearInterval(sampler)
  const figures = [beforeMib, peakMib, budgetMib, slowestMs].map(Math.round)
  console.log(
    `${name}: ${figures[0]} MiB before, ${figures[1]} at most, ${figures[2]} of the budget.`,
    `Another's upload and download took at most ${figures[3]} ms`,
  )
  for (const end of endings.reverse()) await end()
}
