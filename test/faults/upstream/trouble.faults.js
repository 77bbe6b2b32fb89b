import fs from 'node:fs'
import t from 'tap'
import { validateSettings } from '../../../dist/config/validate.js'
import { overviewOf } from '../../support/api.js'
import { eventually, tempDir, writeFiles } from '../../support/data.js'
import { freePort } from '../../support/http.js'
import { startServer } from '../../support/servers.js'
import { startPair, startRelay, whenMetric, whenSent } from '../../support/upstream.js'

const whenTrouble = (server, reason) => whenMetric(server, 'upstream_trouble', 1, { reason })

t.test('an upstream that is down fails nothing, is left alone, and is used again', async (t) => {
  const { origin, relay, edge } = await startPair(t, { upstream: { max_age: '0s' } })
  for (const name of ['kept', 'later']) await origin.put(`/kv/${name}`, name)
  await edge.get('/kv/kept')
  relay.intercept = (_, response) => response.writeHead(503).end()
  t.same([(await edge.get('/kv/kept')).text, (await edge.get('/kv/later')).status], ['kept', 404])
  await whenTrouble(edge, 'down')
  relay.requests.length = 0
  t.equal((await edge.get('/kv/later')).status, 404)
  t.same(relay.requests, [])
  t.match((await overviewOf(edge)).upstream, { state: 'down', lastFailure: { cause: /503/ } })
  t.equal((await edge.get('/readyz')).status, 200)
  relay.intercept = undefined
  await whenMetric(edge, 'upstream_up', 1)
  t.equal((await edge.get('/kv/later')).text, 'later')
})

t.test('a token that is refused is named, and its file is read again', async (t) => {
  const file = `${writeFiles(tempDir(), { token: 'old\r\n' })}/token`
  const { origin, edge } = await startPair(t, { upstream: { token: undefined, token_file: file } })
  await origin.put('/kv/a', 'a')
  t.equal((await edge.get('/kv/a')).status, 404)
  t.match((await overviewOf(edge)).upstream, {
    state: 'refusing',
    lastFailure: { cause: /401.*token/ },
  })
  fs.writeFileSync(file, '\ufeffread-secret\r\n')
  await eventually('it hits', async () => (await edge.get('/kv/a')).status === 200)
})

t.test('one refused namespace leaves the others in use', async (t) => {
  const tokens = [
    { name: 'edge', token: 'write-secret', scopes: ['read', 'write'], namespaces: ['a'] },
  ]
  const { origin, edge } = await startPair(t, { origin: { auth: { tokens } } })
  await origin.put('/a/kv/x', 'x')
  t.same([(await edge.get('/b/kv/x')).status, (await edge.get('/a/kv/x')).status], [404, 200])
  t.match((await overviewOf(edge)).upstream, { state: 'up', lastFailure: { cause: /403/ } })
})

t.test('a server that answers anything, or redirects, is not taken for a cache', async (t) => {
  for (const [status, reason] of [
    [200, 'corrupt'],
    [302, 'refusing'],
  ]) {
    const portal = await startRelay(t, undefined)
    portal.intercept = (_, response) =>
      response.writeHead(status, { location: '/in' }).end('Sign in')
    const edge = await startServer(t, {
      upstream: { url: portal.url },
      storage: { backend: 'memory' },
    })
    t.equal((await edge.get(`/ac/${'a'.repeat(64)}`)).status, 404)
    await whenTrouble(edge, reason)
  }
})

t.test(
  "a proxy's page in place of the upstream is no entry, no purge and no receipt",
  async (t) => {
    for (const status of [200, 404]) {
      const { origin, relay, edge } = await startPair(t, {
        upstream: { write: true, max_age: '0s' },
      })
      await origin.put('/kv/kept', 'kept')
      await edge.get('/kv/kept')
      relay.intercept = (_, response) => response.writeHead(status).end('No backend')
      await edge.put('/kv/first', 'x')
      t.same(
        [(await edge.get('/kv/kept')).text, (await edge.get('/kv/absent')).status],
        ['kept', 404],
      )
      await whenTrouble(edge, 'down')
      await edge.put('/kv/second', 'x')
      relay.intercept = undefined
      await whenSent(edge)
      t.equal(await origin.metric('entries'), 3)
    }
  },
)

t.test('one whose entries all fail is down, although its status is served', async (t) => {
  const { relay, edge } = await startPair(t)
  await whenMetric(edge, 'upstream_up', 1)
  relay.intercept = ({ url }, response) => url !== '/status' && response.writeHead(500).end()
  t.equal((await edge.get('/kv/a')).status, 404)
  await whenTrouble(edge, 'down')
})

t.test('a value that is cut short is a miss', async (t) => {
  const { relay, edge } = await startPair(t)
  for (const head of ['content-length: 9\r\n', 'transfer-encoding: chunked\r\n\r\n5', '']) {
    relay.intercept = ({ url }, { socket }) =>
      url === '/kv/a' && socket.end(`HTTP/1.1 200 OK\r\nx-aria-cache-peer: 1\r\n${head}\r\nshort`)
    t.equal((await edge.get('/kv/a')).status, 404)
  }
  t.equal(await edge.metric('entries'), 0)
})

t.test('a loop of upstreams is refused, however long', async (t) => {
  for (const length of [1, 2, 3]) {
    const ports = await Promise.all(Array.from({ length }, freePort))
    const start = (port, at) =>
      startServer(t, {
        server: { listen: `127.0.0.1:${port}` },
        storage: { backend: 'memory' },
        upstream: { url: `http://127.0.0.1:${ports[(at + 1) % length]}`, write: true },
      })
    const servers = await Promise.all(ports.map(start))
    for (const server of servers) {
      t.equal((await server.get('/kv/absent')).status, 404)
      t.equal((await server.put('/kv/a', 'a')).status, 200)
    }
    for (const server of servers) await whenTrouble(server, 'loop')
    t.equal(await servers[0].metric('upstream_requests_total', { method: 'PUT' }).catch(() => 0), 0)
    await Promise.all(servers.map((server) => server.close()))
  }
})

t.test('a chain that is no loop takes writes to its end', async (t) => {
  const { origin, edge } = await startPair(t, { upstream: { write: true } })
  const laptop = await startServer(t, { upstream: { url: edge.url, write: true } })
  await laptop.put('/kv/a', 'a')
  await whenSent(laptop)
  await whenSent(edge)
  t.equal((await origin.get('/kv/a')).text, 'a')
})

t.test('a chain that is too long is cut at its first server', async (t) => {
  const chain = [await startServer(t, { storage: { backend: 'memory' } })]
  await chain[0].put('/kv/a', 'a')
  while (chain.length < 10) {
    const upstream = { url: chain.at(-1).url }
    chain.push(await startServer(t, { storage: { backend: 'memory' }, upstream }))
  }
  await whenTrouble(chain[9], 'loop')
  t.same([(await chain[9].get('/kv/a')).status, (await chain[8].get('/kv/a')).status], [404, 200])
})

t.test("a client's claim of a long chain does not put the upstream out of use", async (t) => {
  const { origin, edge } = await startPair(t)
  const laptop = await startServer(t, { upstream: { url: edge.url } })
  await whenMetric(laptop, 'upstream_up', 1)
  await origin.put('/kv/a', 'a')
  const headers = { 'x-aria-cache-via': [...'abcdefg'].join() }
  t.equal((await laptop.get('/status', { headers })).status, 431)
  t.equal((await laptop.get('/kv/a')).text, 'a')
})

t.test('bad settings are named', async (t) => {
  const url = 'https://cache.example.com'
  for (const [upstream, message] of [
    [{ url: 'grpc://cache:9092' }, /upstream\.url: .*https:\/\//],
    [{ url: `${url}/?a=b` }, /upstream\.url: cannot have a \?/],
    [{ url: 'https://a:100%@cache' }, /%25/],
    [{ write: true }, /upstream\.url: is missing/],
    [{ url, token: 'a b' }, /upstream\.token: has spaces/],
    [{ url, token: 'a', token_file: 'b' }, /together with token_file/],
    [{ url, max_age: 5 }, /upstream\.max_age/],
  ]) {
    t.throws(() => validateSettings({ upstream }), message)
  }
  const upstream = { url: 'http://127.0.0.1:1', token_file: `${tempDir()}/none` }
  await t.rejects(startServer(t, { upstream }), /upstream\.token_file: .*no such file/)
})
