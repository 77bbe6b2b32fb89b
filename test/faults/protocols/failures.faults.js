import { randomBytes } from 'node:crypto'
import t from 'tap'
import { MemoryStore } from '../../../dist/store/memory-store.js'
import { eventually, KIB, MIB, sha256 } from '../../support/data.js'
import { openRequest } from '../../support/http.js'
import { startIssuer } from '../../support/issuer.js'
import { spawnServer, startServer, TOKENS } from '../../support/servers.js'
import { withoutBucket } from '../../support/troubles.js'

const TRUE_STATUS = 'x-aria-cache-status'
const [NX, KV] = ['/team/v1/cache/123', '/team/kv/a/b']

/** The status that a client is told, and the one that it stands for. */
const told = ({ status, headers }) => [status, Number(headers[TRUE_STATUS] ?? status)]

t.test('with the bucket down', async (t) => {
  const server = await withoutBucket(t)
  const ci = server.as('write-secret')

  t.test('Nx misses and may not write, and the cause is counted and logged', async (t) => {
    const miss = await ci.get(NX)
    t.same(told(miss), [404, 503])
    t.match(miss, { text: /S3/, headers: { 'cache-control': 'no-store' } })
    t.same(told(await ci.head(NX)), [404, 503])
    t.same(told(await ci.put(NX, randomBytes(3 * MIB))), [403, 503])
    const requests = (labels) => server.metric('requests_total', { protocol: 'nx', ...labels })
    await eventually('all are counted', async () => (await requests()) === 3)
    t.equal(await requests({ code: 503 }), 3)
    t.equal(await server.metric('failures_total', { cause: 'unavailable' }), 3)
    t.same(
      [await server.metric('misses_total'), await server.metric('auth_failures_total')],
      [0, 0],
    )
    t.ok(server.logs().some(({ msg }) => msg === miss.text.trim()))
  })

  t.test("sccache's check, Metro and Nix miss, and no write passes for stored", async (t) => {
    for (const path of [KV, '/kv/.sccache_check', '/kv/a.narinfo', '/kv/nix-cache-info']) {
      t.same(told(await ci.get(path)), [404, 503], path)
      t.same(told(await ci.head(path)), [404, 503])
      t.same(told(await ci.put(path, 'Hello, World!')), [503, 503])
    }
  })

  t.test('Nix is refused its write, so that it does not try again', async (t) => {
    const headers = { 'user-agent': 'curl/7.88.1 Nix/2.8.0' }
    t.same(told(await ci.put('/kv/nix/nix-cache-info', 'a', { headers })), [403, 503])
  })

  t.test('a delete, and the clients that go on anyway, get the true status', async (t) => {
    for (const path of [NX, KV]) t.equal((await ci.delete(path)).status, 503)
    for (const path of [`/ac/${sha256('a')}`, `/cas/${sha256('a')}`, '/v8/artifacts/a']) {
      t.same([(await ci.get(path)).status, (await ci.put(path, 'a')).status], [503, 503], path)
    }
  })

  t.test('a server in front of this one gets the true status', async (t) => {
    const headers = { 'x-aria-cache-via': 'edge' }
    for (const path of [NX, KV]) t.equal((await ci.get(path, { headers })).status, 503)
    t.equal((await ci.put(NX, 'a', { headers })).status, 503)
  })

  t.test('a fault of the request keeps its status', async (t) => {
    for (const path of [NX, KV]) t.equal((await server.as('wrong').get(path)).status, 401)
    t.equal((await ci.get('/kv/%00')).status, 400)
  })
})

t.test('an artifact that is too large fails no Nx build, and is reported', async (t) => {
  const server = await spawnServer(t, { env: { ARIA_CACHE_STORAGE_MAX_BLOB_SIZE: '64KiB' } })
  t.same(told(await server.put(NX, randomBytes(65 * KIB))), [403, 413])
  t.same(told(await server.get(NX)), [404, 404])
  t.equal(await server.metric('failures_total', { cause: 'too-large' }), 1)
  await eventually('it is logged', () => server.output().includes('max_blob_size'))

  const socket = await openRequest(server.url, 'PUT', NX, { 'content-length': 9 * MIB })
  await eventually('it is refused', () => socket.received.includes('403'))
  socket.destroy()
  await eventually('it is counted', async () => (await server.metric('requests_total')) === 3)
  t.equal(await server.metric('requests_total', { code: 413 }), 2, 'also if its client leaves')
})

t.test('an OIDC issuer that is down fails no build', async (t) => {
  const issuer = await startIssuer(t)
  issuer.isDown = true
  const rules = [{ claims: { sub: 'job' }, scopes: ['read', 'write'] }]
  const server = await startServer(t, { auth: { tokens: TOKENS, oidc: [issuer.settings(rules)] } })
  const job = server.as(await issuer.sign({}))
  t.same(told(await job.get('/kv/.sccache_check')), [404, 503])
  t.same(told(await job.get(NX)), [404, 503])
  t.same(told(await job.put(NX, 'a')), [403, 503])
})

t.test('an unexpected error is answered alike, without its text', async (t) => {
  const server = await startServer(t, { server: { workers: 1 }, storage: { backend: 'memory' } })
  for (const method of ['read', 'stat']) {
    t.capture(MemoryStore.prototype, method, () => Promise.reject(new Error('a secret')))
  }
  const answer = await server.get(NX)
  t.same([told(answer), answer.text], [[404, 500], 'internal error: see the log\n'])
  t.same(told(await server.put(NX, 'a')), [403, 500])
  t.equal(await server.metric('failures_total', { cause: 'internal' }), 2)
})
