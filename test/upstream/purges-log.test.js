// No purge or delete is lost to what else is in the log of removals, or on its way down a chain.
import t from 'tap'
import { ADMIN, postJson, purge, writer } from '../support/api.js'
import { eventually, inLanes, tempDir, text } from '../support/data.js'
import { startServer, TOKENS } from '../support/servers.js'
import { startPair, startRelay, statusesOf, whenSent } from '../support/upstream.js'

t.jobs = 3
const LINK_ADMIN = writer('link-admin', { scopes: ['read', 'write', 'admin'] })
const OFFICE_ADMIN = writer('office-admin', { scopes: ['admin'], namespaces: ['office'] })
const auth = { tokens: [...TOKENS, ADMIN, LINK_ADMIN, OFFICE_ADMIN, writer('leak')] }
const pair = (t, upstream, more) =>
  startPair(t, { auth, origin: { auth }, upstream: { max_age: '0s', ...upstream }, ...more })

t.test('a delete sticks, and goes up, when purges have filled the log', async (t) => {
  const { origin, edge } = await pair(t, { write: true }, { storage: { max_size: '2MiB' } })
  await inLanes(16, 250, (n) => purge(edge.as(ADMIN.token), { namespace: `pr/${n}` }))
  const path = `/kv/${'a'.repeat(200)}`
  await origin.put(path, 'broken')
  await edge.as('leak').delete(path)
  t.equal((await edge.as('leak').get(path)).status, 404)
  t.equal((await origin.get(path)).status, 404)
})

t.test('one large removal does not empty the log', async (t) => {
  const { origin, edge } = await pair(t, {}, { storage: { max_size: '2MiB' } })
  await origin.as('leak').put('/kv/poison', 'x')
  await purge(edge.as(ADMIN.token), { writer: 'leak' })
  const patterns = [Array.from({ length: 100 }, (_, n) => `${'a'.repeat(200)}${n}`)]
  const removal = { id: 'large', atMs: Date.now(), patterns }
  t.equal((await postJson(edge.as('office-admin'), '/v1/removals', removal)).status, 400)
  t.equal((await edge.as('leak').get('/kv/poison')).status, 404)
})

t.test("a delete that has a purge's id does not stand in for that purge", async (t) => {
  const { origin, admin, relay, edge } = await pair(t, { write: true, token: LINK_ADMIN.token })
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

t.test("a purge in the very namespace of a link's URL reaches the end of a chain", async (t) => {
  const { origin, edge: middle } = await pair(t, {}, { path: '/office' })
  const upstream = { url: middle.url, token: 'write-secret', max_age: '0s' }
  const near = await startServer(t, { upstream })
  const { hash } = await origin.as('leak').upload(text(99), '/office')
  t.equal((await near.get(`/cas/${hash}`)).status, 200)
  t.match(await purge(origin.as('office-admin'), { writer: 'leak' }), { deleted: 1 })
  await middle.as('leak').get(`/cas/${hash}`)
  t.equal((await near.get(`/cas/${hash}`)).status, 404)
})

t.test('a purge there with since takes a queued write that claims to be older', async (t) => {
  const { origin, admin, relay, edge } = await pair(t, { write: true })
  const since = new Date(Date.now() - 10_000).toISOString()
  relay.intercept = ({ method }, response) => method === 'PUT' && response.writeHead(507).end()
  const headers = { 'x-aria-cache-via': 'other', 'x-aria-cache-written': '1000' }
  await edge.as('leak').send('PUT', '/kv/poison', { body: 'x', headers })
  await eventually('it was tried', () => relay.requests.includes('PUT /kv/poison'))
  await purge(admin, { writer: 'leak', since })
  await eventually(
    'it is purged here',
    async () => (await edge.as('leak').get('/kv/poison')).status === 404,
  )
  relay.intercept = undefined
  await whenSent(edge)
  t.equal((await origin.get('/kv/poison')).status, 404)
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

t.test('no name that a client puts before its own hides it from a purge', async (t) => {
  const { origin, edge } = await pair(t, { write: true, token: LINK_ADMIN.token })
  const claims = ['a'.repeat(255), 'é'.repeat(200), Array(99).fill('b').join(' via ')]
  const paths = claims.map((_, at) => `/kv/${at}`)
  for (const [at, claim] of claims.entries()) {
    const headers = {
      'x-aria-cache-via': 'a',
      'x-aria-cache-writer': encodeURIComponent(claim),
      'x-aria-cache-written': Date.now(),
    }
    await edge.as('leak').put(paths[at], 'x', { headers })
  }
  await whenSent(edge)
  t.same(await statusesOf(origin, paths), [200, 200, 200])
  await purge(edge.as(ADMIN.token), { writer: 'leak' })
  t.same(await statusesOf(origin, paths), [404, 404, 404])
})
