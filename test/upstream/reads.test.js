import { randomBytes } from 'node:crypto'
import t from 'tap'
import { ADMIN, postJson, purge, writer } from '../support/api.js'
import { movableClock } from '../support/clock.js'
import { blake3, eventually, inLanes, KIB, MIB, sha256, text } from '../support/data.js'
import { digestOf, grpcClient } from '../support/grpc.js'
import { countArrivals } from '../support/http.js'
import { actionResult, digest, directory, fieldsOf, tree } from '../support/protobuf.js'
import { IN_MEMORY, startServer } from '../support/servers.js'
import { startBazelCache, startPair, statusesOf, whenMetric } from '../support/upstream.js'

const key = () => sha256(randomBytes(8))

t.test('every kind of entry is fetched once for all who wait, and kept', async (t) => {
  const { origin, relay, edge } = await startPair(t, { path: '/office', server: { workers: 1 } })
  const arrived = countArrivals(t, edge)
  const [small, large] = [text(2 * KIB), text(3 * MIB)]
  const entries = {
    [`/team/cas/${sha256(small)}`]: small,
    [`/team/cas/${blake3(large)}`]: large,
    [`/ac/${key()}`]: small,
    '/a%20b/kv/c/%C3%A9%3F%25': large,
    '/team/v1/cache/123': small,
    '/team/v8/artifacts/abc?slug=web': small,
  }
  const headers = { 'x-artifact-tag': 'signed', 'x-artifact-duration': '7' }
  for (const [path, bytes] of Object.entries(entries)) {
    await origin.put(`/office${path}`, bytes, { headers })
    relay.requests.length = 0
    t.equal(Number((await edge.head(path)).headers['content-length']), bytes.length)
    const due = arrived() + 6
    relay.intercept = async ({ method, url }) => {
      if (method === 'GET' && url === `/office${path}`)
        await eventually('all six wait', () => arrived() >= due)
    }
    const answers = await Promise.all(Array.from({ length: 6 }, () => edge.get(path)))
    t.ok(
      answers.every(({ body }) => body.equals(bytes)),
      path,
    )
    t.same(
      relay.requests.filter((line) => line.startsWith('GET')),
      [`GET /office${path}`],
    )
  }
  await whenMetric(edge, 'entries', 6)
  relay.stop()
  for (const [path, bytes] of Object.entries(entries))
    t.ok((await edge.get(path)).body.equals(bytes))
  const turbo = await edge.get('/team/v8/artifacts/abc?slug=web')
  t.match(turbo.headers, { ...headers, upstream: undefined })
})

t.test('a name cannot reach into another namespace of the upstream', async (t) => {
  const { origin, relay, edge } = await startPair(t, {
    storage: IN_MEMORY,
    grpc: { listen: '127.0.0.1:0' },
    upstream: { write: true },
  })
  const bytes = text(100)
  await origin.put(`/a/kv/b/cas/${sha256(bytes)}`, 'a value of the namespace a')
  const missing = await grpcClient(t, edge.grpcUrl).call(
    'FindMissingBlobs',
    [1, 'a/kv/b'],
    [2, digest(digestOf(bytes))],
  )
  t.equal(fieldsOf(missing)[2].length, 1)
  t.same(relay.requests, [`HEAD /a/%6Bv/b/cas/${sha256(bytes)}`])
  for (const name of ['../../b/kv/x', 'x/%2E%2E/y', 'x//y', '..%5Cx']) {
    t.equal((await edge.get(`/a/kv/${name}`)).status, 404)
    t.equal((await edge.put(`/a/kv/${name}`, 'x')).status, 200)
  }
  t.equal(relay.requests.length, 1)
  t.equal(await edge.metric('upstream_dropped_total', { reason: 'unsupported' }), 4)
})

t.test('what is too large to keep is passed on', async (t) => {
  const { origin, edge } = await startPair(t, { storage: { max_size: '2MiB' } })
  const bytes = randomBytes(5 * MIB)
  const { hash } = await origin.upload(bytes)
  await origin.put('/kv/large', bytes)
  for (const path of [`/cas/${hash}`, '/kv/large']) t.ok((await edge.get(path)).body.equals(bytes))
  t.equal(await edge.metric('entries'), 0)

  const chunked = await startBazelCache(t)
  chunked.entries.set(`/cas/${hash}`, bytes)
  const other = await startServer(t, {
    upstream: { url: chunked.url },
    storage: { max_size: '2MiB' },
  })
  t.ok((await other.get(`/cas/${hash}`)).body.equals(bytes))
})

t.test('a result hits if its blobs are here or there, and they are prefetched', async (t) => {
  const { origin, relay, edge } = await startPair(t, { storage: { max_size: '16MiB' } })
  const upload = (bytes) => origin.upload(bytes)
  // Not all at once, since the edge's first probe would wait behind them and time out.
  const small = []
  await inLanes(16, 600, async () => small.push(await upload(text(200))))
  const [inTree, medium, huge] = await Promise.all([text(99), text(MIB), text(6 * MIB)].map(upload))
  const folder = await upload(tree(directory({ inTree })))
  const [whole, mixed, broken] = [key(), key(), key()].map((hash) => `/ac/${hash}`)
  await origin.put(whole, actionResult({ files: { ...small, medium, huge }, trees: { folder } }))
  t.equal((await edge.get(whole)).status, 200)
  await whenMetric(edge, 'entries', 604)
  t.ok(relay.requests.length < 15, 'in batches')

  const onlyHere = await edge.upload(text(50))
  await edge.put(mixed, actionResult({ files: { onlyHere, huge } }))
  await edge.put(broken, actionResult({ files: { onlyHere, lost: digestOf(text(9)) } }))
  t.same(await statusesOf(edge, [mixed, broken]), [200, 404])
  await origin.put(broken, actionResult({ files: { inTree } }))
  t.equal((await edge.get(broken)).status, 200, "the upstream's replaces one that is no use")

  relay.stop()
  const blobs = [small[599], inTree, medium, huge].map(({ hash }) => `/cas/${hash}`)
  t.same(await statusesOf(edge, [...blobs, whole, mixed]), [200, 200, 200, 404, 404, 404])
})

t.test('FindMissingBlobs and compressed reads go through', async (t) => {
  const { origin, relay, edge } = await startPair(t, { grpc: { listen: '127.0.0.1:0' } })
  const bytes = text(MIB)
  const there = await origin.upload(bytes)
  const absent = Array.from({ length: 700 }, () => digestOf(text(20)))
  const grpc = grpcClient(t, edge.grpcUrl)
  const asked = [there, { ...there, sizeBytes: 5 }, ...absent].map((one) => [2, digest(one)])
  t.equal(fieldsOf(await grpc.call('FindMissingBlobs', ...asked))[2].length, 701)
  t.same(relay.requests, Array(2).fill('POST /v1/blobs/sizes'))
  const zstd = await grpc.read(`compressed-blobs/zstd/blake3/${there.hash}/${MIB}`)
  const headers = { 'content-encoding': 'zstd' }
  t.equal((await origin.put(`/again/cas/${there.hash}`, zstd, { headers })).status, 200)
})

t.test('the batch routes refuse what is over their limits', async (t) => {
  const server = await startServer(t, { storage: { backend: 'memory' } })
  const blob = await server.upload(text(KIB))
  const post = (route, value) => postJson(server, `/v1/blobs/${route}`, value)
  const sizes = await post('sizes', { hashes: [blob.hash, key(), sha256('')] })
  t.same(JSON.parse(sizes.text), { sizes: [KIB, null, 0] })
  t.same((await post('read', { digests: [{ ...blob, sizeBytes: 1 }] })).body, Buffer.alloc(4))
  t.match(await post('sizes', { hashes: Array(2001).fill(blob.hash) }), {
    status: 400,
    text: /2000/,
  })
  t.match(await post('sizes', { hashes: ['x'] }), { status: 400, text: /hex/ })
  t.match(await post('read', { digests: [{ ...blob, sizeBytes: 3 * MIB }] }), { status: 400 })
})

t.test('after max_age, a purge or an overwrite there arrives here', async (t) => {
  const advance = movableClock(t)
  const { origin, admin, relay, edge } = await startPair(t, {
    storage: IN_MEMORY,
    upstream: { max_age: '100ms' },
  })
  const paths = [`/ac/${key()}`, '/kv/a', '/v1/cache/1', '/v8/artifacts/a']
  for (const path of [...paths, '/kv/changed']) await origin.put(path, 'first')
  await edge.put('/kv/own', 'own')
  await statusesOf(edge, [...paths, '/kv/changed'])
  advance(150)
  relay.requests.length = 0
  t.same(await statusesOf(edge, paths), [200, 200, 200, 200])
  t.same(relay.requests.toSorted(), paths.map((path) => `HEAD ${path}`).sort())

  await purge(admin, { namespace: '*' })
  await origin.put('/kv/changed', 'again')
  advance(150)
  t.equal((await edge.head('/kv/a')).status, 404)
  t.same(await statusesOf(edge, [...paths, '/kv/own']), [404, 404, 404, 404, 200])
  t.equal((await edge.get('/kv/changed')).text, 'again')
  relay.stop()
  advance(150)
  t.same(await statusesOf(edge, ['/kv/changed', ...paths]), [200, 404, 404, 404, 404])
})

t.test('within max_age the upstream is not asked', async (t) => {
  const { origin, relay, edge } = await startPair(t, {
    storage: IN_MEMORY,
    auth: { anonymous: 'read', tokens: [ADMIN] },
  })
  await origin.put('/kv/a', 'first')
  await edge.get('/kv/a')
  await origin.delete('/kv/a')
  t.equal((await edge.get('/kv/a')).text, 'first')
  t.same(relay.requests, ['GET /kv/a'])
  const { entries } = JSON.parse((await edge.as(ADMIN.token).get('/api/v1/entries?key=a')).text)
  t.match(entries, [{ writer: 'upstream', attributes: { upstream: /^fetched/ } }])
})

t.test("local credentials and fallbacks apply, and a client's token stays here", async (t) => {
  const namespaces = [{ match: 'pr/*', fallback: ['main'] }]
  const tokens = [writer('wide'), writer('narrow', { namespaces: ['pr/*'] })]
  const { origin, relay, edge } = await startPair(t, {
    storage: IN_MEMORY,
    namespaces,
    auth: { tokens },
    origin: { namespaces },
  })
  const blob = await origin.upload(text(99), '/main')
  const result = actionResult({ files: { blob } })
  const [ofMain, ofPull] = [key(), key()]
  await origin.put(`/main/ac/${ofMain}`, result)
  await origin.put(`/pr/1/ac/${ofPull}`, result)
  await origin.put('/main/kv/a', 'of main')
  const paths = [`/ac/${ofMain}`, `/ac/${ofPull}`, `/cas/${blob.hash}`, '/kv/a'].map(
    (path) => `/pr/1${path}`,
  )
  t.same(await statusesOf(edge, paths), [401, 401, 401, 401])
  t.same(relay.requests, [])
  t.same(await statusesOf(edge.as('narrow'), paths), [404, 404, 404, 404])
  t.same(await statusesOf(edge.as('wide'), paths), [200, 200, 200, 200])
  t.same(await statusesOf(edge.as('narrow'), paths), [404, 404, 404, 404])
  relay.requests.length = 0
  await statusesOf(edge.as('wide'), paths)
  t.same(relay.requests, [], 'what is here in a fallback comes before the upstream')
  t.same([...new Set(relay.headers.map((one) => one.authorization))], ['Bearer write-secret'])
})

t.test("a cache with only Bazel's protocol serves /ac and /cas", async (t) => {
  const advance = movableClock(t)
  const old = await startBazelCache(t)
  const url = old.url.replace('//', '//user:p%40ss@')
  const edge = await startServer(t, { storage: IN_MEMORY, upstream: { url, max_age: '100ms' } })
  const contents = [text(99), text(MIB)]
  for (const bytes of contents) old.entries.set(`/cas/${sha256(bytes)}`, bytes)
  const [whole, broken] = [`/ac/${key()}`, `/ac/${key()}`]
  old.entries.set(whole, actionResult({ files: contents.map((bytes) => digestOf(bytes)) }))
  old.entries.set(broken, actionResult({ files: [digestOf(text(5))] }))
  t.same(await statusesOf(edge, [whole, broken, '/kv/a']), [200, 404, 404])
  await whenMetric(edge, 'entries', 4)
  t.notOk(old.requests.some((line) => line.includes('/kv/')))
  t.equal(old.headers[0].authorization, `Basic ${btoa('user:p@ss')}`)
  t.notMatch((await edge.get('/api/v1/overview')).text, /user:|p%40ss/)

  advance(150)
  t.equal((await edge.get(whole)).status, 200)
  const other = actionResult({ files: [digestOf(contents[0])] })
  old.entries.set(whole, other)
  await eventually('it is replaced', async () => (await edge.get(whole)).body.equals(other))
})

t.test('a chain of three passes entries along', async (t) => {
  const { origin, edge } = await startPair(t)
  const laptop = await startServer(t, {
    storage: IN_MEMORY,
    upstream: { url: edge.url, max_age: '0s' },
  })
  const contents = [text(99), text(98), text(MIB)]
  const files = await Promise.all(contents.map((bytes) => origin.upload(bytes)))
  const path = `/ac/${key()}`
  await origin.put(path, actionResult({ files }))
  t.equal((await laptop.get(path)).status, 200)
  await whenMetric(laptop, 'entries', 4)
  await origin.put('/kv/large', text(MIB))
  await laptop.get('/kv/large')
  await whenMetric(laptop, 'entries', 5)
  await laptop.get('/kv/large')
  t.equal(
    await edge.metric('requests_total', { operation: 'kv_get' }),
    1,
    'it is confirmed by a HEAD',
  )
})
