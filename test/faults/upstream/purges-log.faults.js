// No purge or delete is lost to a full log of removals, or to a link that fails.
import t from 'tap'
import { ADMIN, postJson, purge } from '../../support/api.js'
import { eventually, inLanes, tempDir, text } from '../../support/data.js'
import { LINK_ADMIN, pair } from '../../support/purges.js'
import { startServer } from '../../support/servers.js'
import { startRelay, whenSent } from '../../support/upstream.js'

t.jobs = 3

t.test('a delete sticks, and goes up, when purges have filled the log', async (t) => {
  const { origin, edge } = await pair(t, {}, { storage: { max_size: '2MiB' } })
  await inLanes(16, 250, (n) => purge(edge.as(ADMIN.token), { namespace: `pr/${n}` }))
  const path = `/kv/${'a'.repeat(200)}`
  await origin.put(path, 'broken')
  await edge.as('leak').delete(path)
  t.equal((await edge.as('leak').get(path)).status, 404)
  t.equal((await origin.get(path)).status, 404)
})

t.test("a delete that has a purge's id does not stand in for that purge", async (t) => {
  const { origin, admin, relay, edge } = await pair(t, { token: LINK_ADMIN.token })
  const lastIdAt = async (client) => {
    const { text } = await client.send('GET', '/status', { headers: { 'x-aria-cache-after': '-' } })
    return JSON.parse(text).News.removals.at(-1).id
  }
  const deleteAs = (id) =>
    postJson(edge.as('leak'), '/v1/removals', { id, atMs: 1, namespace: '', key: 'other' })

  await origin.as('leak').put('/kv/poison', 'x')
  relay.intercept = ({ body }, response) => body.includes('"leak"') && response.writeHead(429).end()
  await purge(edge.as(ADMIN.token), { writer: 'leak' })
  await deleteAs(await lastIdAt(edge.as('leak')))
  relay.intercept = undefined
  await eventually(
    'it is purged there',
    async () => (await origin.get('/kv/poison')).status === 404,
  )

  const { hash } = await origin.upload(text(99))
  await edge.as('leak').get(`/cas/${hash}`)
  relay.stop()
  await purge(admin, { namespace: '*' })
  await deleteAs(await lastIdAt(origin))
  await relay.resume()
  await eventually(
    'it is purged here',
    async () => (await edge.as('leak').get(`/cas/${hash}`)).status === 404,
  )
})

t.test('a delete holds against a queue that has never reached the server', async (t) => {
  const storage = { dir: tempDir() }
  const first = await startServer(t, { storage })
  const relay = await startRelay(t, first.url)
  relay.intercept = (_, response) => response.writeHead(503).end()
  const upstream = { url: relay.url, token: 'write-secret', write: true }
  const edge = await startServer(t, { upstream })
  await edge.put('/kv/early', 'x')
  await first.delete('/kv/early')
  await first.close()
  const origin = await startServer(t, { storage })
  Object.assign(relay, { target: origin.url, intercept: undefined })
  await whenSent(edge)
  t.same([(await origin.get('/kv/early')).status, (await edge.get('/kv/early')).status], [404, 404])
})
