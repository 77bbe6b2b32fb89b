import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { overviewOf, purge } from '../support/api.js'
import { movableClock } from '../support/clock.js'
import { eventually, KIB, MIB, sha256, tempDir, text } from '../support/data.js'
import { digestOf, grpcClient, writeRequests } from '../support/grpc.js'
import { actionResult, directory, tree } from '../support/protobuf.js'
import { IN_MEMORY, ROOT, startServer } from '../support/servers.js'
import { startBazelCache, startPair, whenMetric, whenSent } from '../support/upstream.js'
import { dropped, writing } from '../support/upstream-writes.js'

const key = () => sha256(randomBytes(8))

t.test('without write, nothing is sent', async (t) => {
  const { relay, edge } = await startPair(t, { storage: IN_MEMORY })
  await edge.upload(text(99))
  await edge.put('/kv/a', 'a')
  await edge.close()
  t.same(relay.requests, [])
})

t.test('every kind of write is sent on, and acknowledged before that', async (t) => {
  const { origin, relay, edge } = await writing(t, { grpc: { listen: '127.0.0.1:0' } })
  let open
  const gate = new Promise((resolve) => {
    open = resolve
  })
  relay.intercept = ({ method }) => method === 'PUT' && gate
  const [small, large, streamed] = [text(KIB), text(2 * MIB), text(5 * MIB)]
  const entries = {
    [`/team/cas/${sha256(large)}`]: large,
    [`/team/ac/${key()}`]: small,
    '/kv/a/b%20c': large,
    '/kv/empty': Buffer.alloc(0),
    '/v1/cache/1': small,
    '/team/v8/artifacts/abc?slug=web': small,
  }
  const headers = { 'x-artifact-tag': 'signed' }
  for (const [path, bytes] of Object.entries(entries)) await edge.put(path, bytes, { headers })
  const resource = `uploads/u/blobs/${sha256(streamed)}/${streamed.length}`
  await grpcClient(t, edge.grpcUrl).write(writeRequests(resource, streamed))
  await edge.put('/kv/twice', 'first')
  await eventually('it is on its way', () => relay.requests.includes('PUT /kv/twice'))
  await edge.put('/kv/twice', 'second')
  t.match((await overviewOf(edge)).upstream, { state: 'up', queue: { entries: 8 } })
  open()
  await whenSent(edge)
  entries[`/cas/${sha256(streamed)}`] = streamed
  entries['/kv/twice'] = Buffer.from('second')
  for (const [path, bytes] of Object.entries(entries)) {
    const { status, body } = await origin.get(path)
    t.ok(status === 200 && body.equals(bytes), path)
  }
  t.match((await origin.get('/team/v8/artifacts/abc?slug=web')).headers, headers)
  t.equal(await dropped(edge), 0)
})

t.test('blobs that only we hold go with a result that needs them, and before it', async (t) => {
  const namespaces = [{ match: 'pr/*', fallback: ['main'] }]
  const before = await startServer(t)
  const [file, inTree] = await Promise.all(
    [1, 2].map(() => before.upload(text(200 * KIB), '/pr/1')),
  )
  const folder = await before.upload(tree(directory({ inTree })), '/pr/1')
  await before.close()
  const { origin, relay, edge } = await writing(t, {
    namespaces,
    storage: { dir: before.dir },
    origin: { namespaces },
  })
  const ofMain = await edge.upload(text(99), '/main')
  const shared = await origin.upload(text(99), '/pr/1')
  const path = `/pr/1/ac/${key()}`
  let wasComplete
  relay.intercept = async ({ method, url, pass }) => {
    if (method !== 'PUT') return
    if (url !== path) return setTimeout(50) // Slow blobs, which the result could overtake.
    await pass()
    wasComplete = (await origin.get(path)).status === 200
  }
  await edge.put(path, actionResult({ files: { file, ofMain, shared }, trees: { folder } }))
  await whenSent(edge)
  t.ok(wasComplete)
  t.equal(relay.requests.filter((line) => line.startsWith('PUT')).length, 5)
})

t.test('a result that comes before its blob waits for it', async (t) => {
  const old = await startBazelCache(t)
  const edge = await startServer(t, { storage: IN_MEMORY, upstream: { url: old.url, write: true } })
  await whenMetric(edge, 'upstream_up', 1)
  const [bytes, path] = [text(99), `/ac/${key()}`]
  await edge.put(path, actionResult({ files: [digestOf(bytes)] }))
  await eventually('it has looked for the blob', () =>
    old.requests.includes(`HEAD /cas/${sha256(bytes)}`),
  )
  await edge.put(`/cas/${sha256(bytes)}`, bytes)
  await edge.put('/kv/a', 'a')
  await whenSent(edge)
  t.same([...old.entries.keys()], [`/cas/${sha256(bytes)}`, path])
  t.ok(old.entries.get(`/cas/${sha256(bytes)}`).equals(bytes), 'uncompressed')
  t.same([await dropped(edge, 'unsupported'), await dropped(edge)], [1, 1])
})

t.test('a purge there removes what we sent, and nothing sends it again', async (t) => {
  const advance = movableClock(t)
  const { origin, admin, relay, edge } = await writing(t, {
    storage: IN_MEMORY,
    upstream: { max_age: '100ms' },
  })
  const [path, large] = [`/ac/${key()}`, text(MIB)]
  await edge.put(path, 'poison')
  await edge.put('/kv/large', large)
  await whenSent(edge)
  advance(150)
  t.ok((await edge.get('/kv/large')).body.equals(large))
  t.notOk(relay.requests.includes('GET /kv/large'), 'comparing it takes no download')
  await purge(admin, { writer: 'ci' })
  advance(150)
  t.equal((await edge.get('/kv/large')).status, 404)
  await edge.put(path, 'good')
  await whenSent(edge)
  t.same([(await edge.get(path)).text, (await origin.get(path)).text], ['good', 'good'])
})

t.test('what the upstream refuses is still served, and waits or is counted', async (t) => {
  const { origin, relay, edge } = await writing(t, { upstream: { max_age: '0s' } })
  relay.intercept = ({ method, url }, response) => {
    const status = Number(url.split('/').at(-1))
    return method === 'PUT' && status > 0 && response.writeHead(status).end()
  }
  const names = ['413', '401', '403', '500', 'fine']
  for (const name of names) await edge.put(`/kv/${name}`, name)
  await whenMetric(edge, 'upstream_queue_entries', 2)
  for (const name of names) t.equal((await edge.get(`/kv/${name}`)).text, name)
  t.equal((await origin.get('/kv/fine')).status, 200)
  t.match(JSON.stringify((await overviewOf(edge)).upstream.dropped), /never accept it","count":1/)
  await purge(edge, { key: '500', local: true })
  relay.intercept = undefined
  await whenSent(edge)
  t.same([(await origin.get('/kv/401')).text, (await origin.get('/kv/403')).status], ['401', 404])
  t.equal(await dropped(edge, 'forbidden'), 1)
  t.same([await dropped(edge, 'refused'), await dropped(edge, 'gone')], [1, 1])
})

t.test('a result that is written again, and so sent, is then subject to purges', async (t) => {
  const [before, path] = [await startServer(t), `/ac/${key()}`]
  await before.put(path, 'same')
  await before.close()
  const { origin, edge } = await writing(t, {
    storage: { dir: before.dir },
    upstream: { max_age: '0s' },
  })
  await edge.put(path, 'same')
  await whenSent(edge)
  t.equal((await origin.delete(path)).status, 200)
  t.equal((await edge.get(path)).status, 404)
})

t.test("a queue's file of format 1 is read", async (t) => {
  const dir = tempDir()
  const before = await startServer(t, { storage: { dir } })
  for (const path of ['/kv/a/é', '/team/v1/cache/7', '/kv/done'])
    await before.put(encodeURI(path), 'x')
  await before.close()
  fs.cpSync(`${ROOT}test/fixtures/upstream-queue-1`, dir, { recursive: true })
  const { relay, edge } = await writing(t, { storage: { dir } })
  await whenSent(edge)
  t.same(relay.requests.toSorted(), ['PUT /kv/a/%C3%A9', 'PUT /team/v1/cache/7'])
})

t.test('a 409 counts as sent only if the upstream has the entry', async (t) => {
  const old = await startBazelCache(t)
  const serve = old.intercept
  old.intercept = (request, response) =>
    request.method === 'PUT' ? response.writeHead(409).end() : serve(request, response)
  const edge = await startServer(t, {
    storage: IN_MEMORY,
    upstream: { url: old.url, write: true, max_age: '0s' },
  })
  const [kept, homeless] = [`/ac/${key()}`, `/ac/${key()}`]
  old.entries.set(kept, Buffer.from('theirs'))
  for (const path of [kept, homeless]) await edge.put(path, 'ours')
  await whenMetric(edge, 'upstream_queue_entries', 1)
  await eventually('it says why', async () =>
    /409.*folder/.test((await overviewOf(edge)).upstream.lastFailure?.cause),
  )
  t.same([(await edge.get(kept)).text, (await edge.get(homeless)).text], ['theirs', 'ours'])
  old.intercept = serve
  await whenSent(edge)
  t.equal(String(old.entries.get(homeless)), 'ours')
})

t.test('a value that replaces one which is being refused is subject to purges', async (t) => {
  const { origin, relay, edge } = await writing(t, { upstream: { max_age: '0s' } })
  relay.intercept = async ({ method }, response) => {
    if (method !== 'PUT') return undefined
    relay.intercept = undefined
    await edge.put('/kv/a', 'second')
    return response.writeHead(413).end()
  }
  await edge.put('/kv/a', 'first')
  await whenSent(edge)
  t.equal((await origin.get('/kv/a')).text, 'second')
  await origin.delete('/kv/a')
  t.equal((await edge.get('/kv/a')).status, 404)
})
