// No purge or delete is lost to what else is in the log of removals, or on its way down a chain.
import t from 'tap'
import { ADMIN, postJson, purge } from '../../support/api.js'
import { eventually, text } from '../../support/data.js'
import { LINK_ADMIN, pair } from '../../support/purges.js'
import { IN_MEMORY, startServer } from '../../support/servers.js'
import { statusesOf, whenSent } from '../../support/upstream.js'

t.jobs = 3

t.test('one large removal does not empty the log', async (t) => {
  const { origin, edge } = await pair(t, { write: false }, { storage: { max_size: '2MiB' } })
  await origin.as('leak').put('/kv/poison', 'x')
  await purge(edge.as(ADMIN.token), { writer: 'leak' })
  const patterns = [Array.from({ length: 100 }, (_, n) => `${'a'.repeat(200)}${n}`)]
  const removal = { id: 'large', atMs: Date.now(), patterns }
  t.equal((await postJson(edge.as('office-admin'), '/v1/removals', removal)).status, 400)
  t.equal((await edge.as('leak').get('/kv/poison')).status, 404)
})

t.test("a purge in the very namespace of a link's URL reaches the end of a chain", async (t) => {
  const { origin, edge: middle } = await pair(t, { write: false }, { path: '/office' })
  const upstream = { url: middle.url, token: 'write-secret', max_age: '0s' }
  const near = await startServer(t, { storage: IN_MEMORY, upstream })
  const { hash } = await origin.as('leak').upload(text(99), '/office')
  t.equal((await near.get(`/cas/${hash}`)).status, 200)
  t.match(await purge(origin.as('office-admin'), { writer: 'leak' }), { deleted: 1 })
  await middle.as('leak').get(`/cas/${hash}`)
  t.equal((await near.get(`/cas/${hash}`)).status, 404)
})

t.test('a purge there with since takes a queued write that claims to be older', async (t) => {
  const { origin, admin, relay, edge } = await pair(t)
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

t.test('no name that a client puts before its own hides it from a purge', async (t) => {
  const { origin, edge } = await pair(t, { token: LINK_ADMIN.token })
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
