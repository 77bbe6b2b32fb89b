import fs from 'node:fs'
import t from 'tap'
import { ADMIN, postJson, purge } from '../../support/api.js'
import { KIB, MIB, seeded, sha256, tempDir, text } from '../../support/data.js'
import { codeOf, digestOf, writeRequests } from '../../support/grpc.js'
import { digest, message, valueAt } from '../../support/protobuf.js'
import { startShared } from '../../support/reader-share.js'
import { ROOT, startServer } from '../../support/servers.js'
import { whenSent } from '../../support/upstream.js'

const casPath = (bytes, namespace = 'main') => `/${namespace}/cas/${sha256(bytes)}`

const shared = await startShared(t, { namespaces: [{ match: 'pr/*', fallback: ['main'] }] })
const { server, origin, clientOf, fetch, read, count } = shared
const [ci, dev, admin] = ['ci', 'dev', ADMIN.token].map(server.as)

t.test('a download can be read in every way, by whoever may read its namespace', async (t) => {
  const bytes = text(KIB)
  await fetch(bytes)
  t.same(await read(bytes), bytes)
  t.same((await dev.get(casPath(bytes))).body, bytes)
  t.equal((await dev.head(casPath(bytes))).status, 200)
  const batch = await clientOf('dev').grpc.call(
    'BatchReadBlobs',
    [1, 'main'],
    [2, digest(digestOf(bytes))],
  )
  t.same(valueAt(batch, 1, 2), bytes)
  const { body } = await postJson(dev, '/main/v1/blobs/read', { digests: [digestOf(bytes)] })
  t.ok(body.readUInt32BE() > 0)

  origin.requests.length = 0
  t.match(await fetch(bytes, { token: 'all', namespace: 'pr/1' }), digestOf(bytes))
  t.same([await read(bytes, 'all', 'pr/1'), origin.requests], [bytes, []], 'through a fallback')
  t.equal(await codeOf(read(bytes, 'pr', 'pr/1')), 'NOT_FOUND')
  t.equal(await codeOf(read(bytes, 'all', 'other')), 'NOT_FOUND')
  t.equal((await ci.get(casPath(bytes, '%01main'))).status, 400)
  t.equal(await codeOf(read(bytes, 'all', '\x01main')), 'INVALID_ARGUMENT')
})

t.test('namespaces with the longest names stay apart', async (t) => {
  const [long, longest] = [254, 255].map((length) => 'n'.repeat(length))
  const bytes = text(KIB)
  await fetch(bytes, { token: 'all', namespace: long })
  t.same(await read(bytes, 'all', long), bytes)
  t.equal(await codeOf(read(bytes, 'all', longest)), 'NOT_FOUND')
  await t.rejects(fetch(bytes, { token: 'all', namespace: longest }), /needs the write scope/)
  t.match(await fetch(bytes, { token: 'ci', namespace: longest }), digestOf(bytes))
})

t.test('nothing tells a writer that it need not upload a download', async (t) => {
  const bytes = text(MIB)
  await fetch(bytes, { token: 'sender' })
  const { hash, sizeBytes } = digestOf(bytes)
  const { grpc } = clientOf('ci')
  t.ok(
    valueAt(await grpc.call('FindMissingBlobs', [1, 'main'], [2, digest({ hash, sizeBytes })]), 2),
  )
  t.equal((await ci.head(casPath(bytes))).status, 404)
  t.match((await postJson(ci, '/main/v1/blobs/sizes', { hashes: [hash] })).text, '[null]')
  const result = `/main/ac/${sha256('action')}`
  await ci.put(result, message([2, message([1, 'out'], [2, digest({ hash, sizeBytes })])]))
  t.equal((await dev.get(result)).status, 404)

  await grpc.write(writeRequests(`main/uploads/1/blobs/${hash}/${sizeBytes}`, bytes))
  await purge(admin, { writer: 'sender' })
  t.equal((await dev.get(result)).status, 200)
})

t.test("a writer's fetch makes a download its own, without the origin", async (t) => {
  for (const [algorithm, bytes] of [
    ['sha256', text(MIB)],
    ['sha512', text(KIB)],
  ]) {
    await fetch(bytes, { algorithm })
    origin.requests.length = 0
    t.match(await fetch(bytes, { algorithm, token: 'ci' }), digestOf(bytes))
    await purge(admin, { writer: 'dev' })
    t.match(await fetch(bytes, { algorithm }), digestOf(bytes))
    t.same([await read(bytes), origin.requests], [bytes, []])
  }
})

t.test("a writer does not join a reader's download", async (t) => {
  const bytes = text(MIB)
  await Promise.all([fetch(bytes), fetch(bytes, { token: 'ci' })])
  t.equal((await count({ writer: 'ci', key: sha256(bytes) })).matched, 1)
})

t.test('inspect, delete and purge reach downloads', async (t) => {
  await purge(admin, { namespace: '*' })
  const bytes = text(MIB)
  await fetch(bytes, { algorithm: 'sha384' })
  t.ok((await server.metric('reader_share_bytes')) > 400 * KIB)
  const { examples } = await count({ namespace: 'main' })
  t.match(examples, [{ kind: 'ac' }, { kind: 'cas' }])
  for (const { kind, key } of examples) {
    const { text: json } = await admin.get(`/api/v1/entries?namespace=main&key=${key}`)
    t.match(JSON.parse(json).entries, [{ namespace: 'main', writer: 'dev', isInReaderShare: true }])
    t.equal((await ci.delete(`/main/${kind}/${key}`)).status, 200)
  }
  t.equal(await server.metric('entries'), 0)

  for (const conditions of [{ namespace: 'main' }, { namespace: 'm*' }, { key: sha256(bytes) }]) {
    await fetch(bytes)
    t.equal((await purge(admin, { namespace: 'other' })).deleted, 0)
    t.equal((await purge(admin, conditions)).deleted, 1)
    t.equal(await codeOf(read(bytes)), 'NOT_FOUND')
  }
})

t.test("a reader's download is not sent upstream, and a writer's is", async (t) => {
  const storage = { backend: 'memory' }
  const far = await startServer(t, { storage })
  const edge = await startShared(t, { storage, upstream: { url: far.url, write: true } })
  const bytes = text(MIB)
  for (const algorithm of ['sha256', 'sha512']) await edge.fetch(bytes, { algorithm })
  t.same(await edge.read(bytes), bytes)
  await whenSent(edge.server)
  t.equal(await far.metric('entries'), 0)
  await edge.fetch(bytes, { token: 'ci' })
  await whenSent(edge.server)
  t.same((await far.get(casPath(bytes))).body, bytes)
})

t.test('downloads that were stored in form 1 are found', async (t) => {
  const dir = tempDir()
  fs.cpSync(`${ROOT}test/fixtures/reader-share-1`, dir, { recursive: true })
  const own = await startShared(t, { storage: { dir } })
  const bytes = Buffer.from('downloaded for a reader')
  t.match(await own.fetch(bytes, { algorithm: 'sha512' }), digestOf(bytes))
  t.same([await own.read(bytes), own.origin.requests], [bytes, []])
})

t.test('the share is set aside only with assets.allow, and is at most half', async (t) => {
  const storage = { backend: 'memory', max_size: '4MiB' }
  const bytes = seeded('most', 3 * MIB)
  const statusWith = async (allow) => {
    const own = await startServer(t, { storage, assets: { allow, reader_share: '50%' } })
    return (await own.put('/kv/most', bytes)).status
  }
  t.same([await statusWith([]), await statusWith([origin.url])], [200, 413])
  await t.rejects(
    startServer(t, { storage, assets: { allow: [origin.url], reader_share: '3MiB' } }),
    /assets\.reader_share.*at most half/,
  )
})
