// Purges and deletes hold through outages, floods and wrong clocks.
import fs from 'node:fs'
import t from 'tap'
import { ADMIN, purge } from '../../support/api.js'
import { eventually, inLanes, MIB } from '../../support/data.js'
import { all, pair, writeEach } from '../../support/purges.js'
import { spawnServer, startServer } from '../../support/servers.js'
import { statusesOf, whenMetric, whenSent } from '../../support/upstream.js'

t.jobs = 3

t.test('a queue does not put back what was purged or deleted there', async (t) => {
  // With a long max_age, it is the upstream that refuses them.
  for (const max_age of ['0s', '1h']) {
    const { origin, admin, relay, edge } = await pair(t, { max_age })
    await edge.as('good').put('/kv/deleted', 'first')
    await whenSent(edge)
    relay.intercept = ({ method }, response) => method === 'PUT' && response.writeHead(507).end()
    const bad = [...(await writeEach(edge.as('leak'))), '/kv/deleted']
    await edge.as('good').put('/kv/deleted', 'second')
    await Promise.all([purge(admin, { writer: 'leak' }), origin.delete('/kv/deleted')])
    const later = await writeEach(edge.as('leak'))
    relay.intercept = undefined
    await eventually(
      'only the result may wait',
      async () => (await edge.metric('upstream_queue_entries')) <= 1,
    )
    await eventually(
      'the later ones are there',
      async () => (await origin.metric('entries')) === later.length,
    )
    await whenSent(edge)
    for (const server of [origin, edge.as('good')])
      t.same(await statusesOf(server, [...bad, ...later]), [...all(404, bad), ...all(200, later)])
  }
})

t.test(
  'a delete goes up, if need be after an outage and a restart, and spares a newer value',
  async (t) => {
    const { origin, relay, edge, settings } = await pair(t)
    const paths = ['/kv/now', '/kv/later', '/kv/rewritten']
    for (const path of paths) await origin.put(path, 'first')
    t.same(
      [(await edge.as('good').delete('/kv/now')).status, (await origin.get('/kv/now')).status],
      [200, 404],
    )
    t.equal((await edge.as('good').delete('/kv/now')).status, 404)
    relay.stop()
    for (const path of paths.slice(1)) await edge.as('good').delete(path)
    t.match((await purge(edge.as(ADMIN.token), { key: 'other' })).note, /once that is back/)
    await edge.close()
    await origin.put('/kv/rewritten', 'second')
    await relay.resume()
    const next = await startServer(t, { upstream: settings, storage: { dir: edge.dir } })
    await eventually(
      'it is deleted there',
      async () => (await origin.get('/kv/later')).status === 404,
    )
    for (const server of [origin, next]) t.same(await statusesOf(server, paths), [404, 404, 200])
  },
)

t.test('the log is bounded, and no flood of deletes pushes a purge out of it', async (t) => {
  const { origin, edge } = await pair(t, { write: false }, { storage: { max_size: '2MiB' } })
  await origin.as('leak').put('/kv/poison', 'x')
  await purge(edge.as(ADMIN.token), { writer: 'leak' })
  await inLanes(16, 400, (n) => edge.as('good').delete(`/kv/${n}`))
  t.ok(fs.statSync(`${edge.dir}/removals.json`).size <= (2 * MIB) / 128)
  t.equal((await edge.as('good').get('/kv/poison')).status, 404)
})

t.test("a purge there sticks although the upstream's clock is an hour off", async (t) => {
  for (const leadMs of [-3_600_000, 3_600_000]) {
    const shifted = `data:text/javascript,const now=Date.now;Date.now=()=>now()+${leadMs}`
    const env = {
      NODE_OPTIONS: `--import=${shifted.replaceAll(' ', '%20')}`,
      ARIA_CACHE_STORAGE_BACKEND: 'memory',
    }
    const origin = await spawnServer(t, { env })
    const edge = await startServer(t, { upstream: { url: origin.url, write: true, max_age: '0s' } })
    const before = await writeEach(edge)
    await whenSent(edge)
    await purge(origin, { namespace: '*' })
    await origin.put('/kv/a', 'theirs')
    await whenMetric(edge, 'entries', 0)
    const after = [...(await writeEach(edge)), '/kv/a']
    await edge.put('/kv/a', 'ours')
    await whenSent(edge)
    for (const server of [origin, edge])
      t.same(await statusesOf(server, [...before, ...after]), [
        ...all(404, before),
        ...all(200, after),
      ])
    t.equal((await origin.get('/kv/a')).text, 'ours')
  }
})
