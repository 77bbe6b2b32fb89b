// A write stays ours until this very upstream has taken it.
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import t from 'tap'
import { ADMIN, purge, writer } from '../../support/api.js'
import { MIB, sha256, tempDir, text } from '../../support/data.js'
import { freePort } from '../../support/http.js'
import { startProxy } from '../../support/proxy.js'
import { IN_MEMORY, ROOT, spawnServer, startServer, TOKENS } from '../../support/servers.js'
import { startPair, statusesOf, whenMetric, whenSent } from '../../support/upstream.js'
import { dropped, restart, writingAndAsking } from '../../support/upstream-writes.js'

t.jobs = 3

t.test('what was written while the link could only read is never published', async (t) => {
  const { origin, admin, relay, edge, settings } = await writingAndAsking(t, {
    upstream: { token: 'read-secret' },
  })
  await edge.put('/kv/connected', 'x')
  await whenSent(edge)
  relay.stop()
  const offline = await restart(t, edge, settings)
  await offline.put('/kv/offline', 'x')
  t.same(
    [await dropped(offline, 'forbidden'), await offline.metric('upstream_queue_entries')],
    [1, 0],
  )
  const paused = await restart(t, offline, { ...settings, write: false })
  await paused.put('/kv/paused', 'x')
  await relay.resume()
  const trusted = await restart(t, paused, { ...settings, token: 'write-secret' })
  await purge(admin, { namespace: '*' })
  await trusted.put('/kv/new', 'x')
  const paths = ['/kv/connected', '/kv/offline', '/kv/paused', '/kv/new']
  t.same(await statusesOf(trusted, paths), [200, 200, 200, 200])
  await whenSent(trusted)
  t.same(await statusesOf(origin, paths), [404, 404, 404, 200])
})

t.test('of two values, the one that was written last wins, whichever arrives last', async (t) => {
  const { origin, relay, edge, settings } = await writingAndAsking(t)
  const second = await startServer(t, {
    storage: IN_MEMORY,
    upstream: { ...settings, url: relay.target },
  })
  relay.stop()
  const large = randomBytes(MIB)
  await origin.put('/kv/ours', 'older')
  for (const path of ['/kv/theirs', '/kv/ours', '/kv/third']) await edge.put(path, 'queued')
  await edge.put('/kv/large', large)
  for (const path of ['/kv/theirs', '/kv/large']) await origin.put(path, 'newer')
  await second.put('/kv/third', 'newer')
  await whenSent(second)
  await relay.resume()
  await whenSent(edge)
  for (const server of [origin, edge]) {
    const texts = ['theirs', 'large', 'third', 'ours'].map(
      async (name) => (await server.get(`/kv/${name}`)).text,
    )
    t.same(await Promise.all(texts), ['newer', 'newer', 'newer', 'queued'])
  }
})

t.test('a blob that a client uploads is ours, although we had it from there', async (t) => {
  const { origin, admin, edge } = await startPair(t, { upstream: { max_age: '0s' } })
  const bytes = text(MIB)
  const path = `/cas/${(await origin.upload(bytes)).hash}`
  await edge.get(path)
  await whenMetric(edge, 'entries', 1)
  await edge.upload(bytes)
  await purge(admin, { namespace: '*' })
  t.equal((await edge.get(path)).status, 200)
})

// Each has a copy, a sent value and a queued one, and a copied, a sent and a queued blob.
for (const format of [1, 2]) {
  t.test(`a folder with marks and a queue of format ${format} opens`, async (t) => {
    const dir = tempDir()
    fs.cpSync(`${ROOT}test/fixtures/upstream-marks-${format}`, dir, { recursive: true })
    const origin = await startServer(t, {
      storage: IN_MEMORY,
      auth: { anonymous: 'read-write', tokens: [ADMIN] },
    })
    const proxy = await startProxy(t, { toPort: await freePort() })
    const start = (more) =>
      spawnServer(t, {
        dir,
        env: {
          ARIA_CACHE_UPSTREAM_URL: 'http://upstream.invalid',
          ARIA_CACHE_UPSTREAM_WRITE: 'true',
          ...more,
        },
      })
    const pathsOf = (name) => [`/kv/${name}`, `/cas/${sha256(name)}`]
    const paths = ['fetched', 'sent', 'queued'].flatMap(pathsOf)
    const offline = await start({ http_proxy: proxy.url })
    for (const [at, path] of paths.entries())
      t.equal((await offline.get(path)).text, ['fetched', 'sent', 'queued'][at >> 1])
    await offline.stop()

    await origin.put('/kv/sent', 'sent')
    await origin.put('/kv/fetched', 'newer')
    const { url } = await startProxy(t, { toPort: new URL(origin.url).port })
    const online = await start({ http_proxy: url, ARIA_CACHE_UPSTREAM_MAX_AGE: '0s' })
    await whenSent(online)
    t.same(await statusesOf(origin, pathsOf('queued')), [200, 200])
    t.same(
      [(await online.get('/kv/fetched')).text, (await online.get('/kv/sent')).text],
      ['newer', 'sent'],
    )
    if (format === 2) {
      const old = { 'x-aria-cache-via': 'a', 'x-aria-cache-written': 1 }
      t.equal((await online.put('/kv/deleted', 'x', { headers: old })).status, 410)
    }
    await purge(origin.as(ADMIN.token), { namespace: '*' })
    t.same(await statusesOf(online, paths.slice(0, 3)), [404, 404, 404])
  })
}

t.test('a value is no copy because its writer is named upstream', async (t) => {
  const auth = { tokens: [writer('upstream')] }
  const { edge } = await startPair(t, { storage: IN_MEMORY, auth, upstream: { max_age: '0s' } })
  await edge.as('upstream').put('/kv/own', 'x')
  t.equal((await edge.as('upstream').get('/kv/own')).text, 'x')
})

t.test('a value that the upstream has refused does not read back older', async (t) => {
  const { origin, relay, edge } = await writingAndAsking(t, {
    auth: { tokens: [...TOKENS, ADMIN] },
  })
  await origin.put('/kv/large', 'older')
  relay.intercept = ({ method }, response) => method === 'PUT' && response.writeHead(413).end()
  const client = edge.as('write-secret')
  await client.put('/kv/large', 'newer')
  await whenSent(edge)
  t.equal((await client.get('/kv/large')).text, 'newer')
  await purge(edge.as(ADMIN.token), { namespace: '*', local: true })
  t.equal((await client.get('/kv/large')).status, 404)
})
