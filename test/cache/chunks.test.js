import fs from 'node:fs'
import { crc32 } from 'node:zlib'
import t from 'tap'
import { LostReads } from '../../dist/cache/chunks/lost-reads.js'
import { decodeZstdStream } from '../../dist/content/zstd/decode-stream.js'
import { BLOB, CHUNKS } from '../fixtures/format-2.js'
import { ADMIN, overviewOf, purge, writer } from '../support/api.js'
import { asBazel, casPath, chunkClient, digestsOf, GRPC, wholeOf } from '../support/chunks.js'
import {
  collect,
  eventually,
  filesIn,
  inChunks,
  KIB,
  MIB,
  sha256,
  tempDir,
  text,
} from '../support/data.js'
import { codeOf, digestOf } from '../support/grpc.js'
import { actionResult, digest, directory, tree, valueAt } from '../support/protobuf.js'
import { IN_MEMORY, ROOT, runCli, startServer } from '../support/servers.js'
import { startBazelCache, startPair, whenSent } from '../support/upstream.js'

const partsOf = (...sizes) => sizes.map(text)
const unzstd = (bytes) => collect(decodeZstdStream(inChunks(bytes, MIB)))
const server = await startServer(t, {
  grpc: GRPC,
  namespaces: [{ match: 'pr', fallback: ['main'] }],
  auth: {
    anonymous: 'read-write',
    tokens: [ADMIN, writer('leak'), writer('only-pr', { namespaces: ['pr'] })],
  },
})
const admin = server.as(ADMIN.token)
const client = chunkClient(t, server)

t.test('a spliced blob is one blob to every kind of read', async (t) => {
  const [a, b, c] = partsOf(300 * KIB, 7, 40 * KIB)
  const parts = [a, b, a, c]
  const whole = await client.store([a, Buffer.alloc(0), b, a, c])
  t.same(await client.split(whole), digestsOf(parts))
  t.ok(await client.serves(whole))
  t.equal((await server.head(casPath(whole))).headers['content-length'], String(whole.length))
  t.notOk(await client.lacks(whole))
  t.ok((await client.read(whole)).equals(whole))

  const zstd = await client.get(whole, { headers: { 'accept-encoding': 'zstd' } })
  t.ok(zstd.body.length < 0.7 * whole.length && (await unzstd(zstd.body)).equals(whole))
  const edges = [0, 1, a.length - 1, a.length, a.length + 7, whole.length - 2]
  for (const [at, start] of edges.entries()) {
    for (const end of [...edges.slice(at + 1), whole.length]) {
      const { body } = await client.get(whole, { headers: { range: `bytes=${start}-${end - 1}` } })
      t.ok(body.equals(whole.subarray(start, end)), `from ${start} to ${end}`)
    }
  }
  t.equal((await client.read(whole, whole.length)).length, 0)
  const resumed = await client.grpc.read(
    `compressed-blobs/zstd/${sha256(whole)}/${whole.length}`,
    a.length + 3,
  )
  t.ok((await unzstd(resumed)).equals(whole.subarray(a.length + 3)))
  const batch = await client.grpc.call('BatchReadBlobs', [2, digest(digestOf(whole))])
  t.ok(valueAt(batch, 1, 2).equals(whole))
})

t.test('it is there only while every chunk is, also as a Tree', async (t) => {
  const file = partsOf(50, 60)
  const bytes = tree(directory({ file: digestOf(await client.store(file)) }))
  await client.store([bytes.subarray(0, 9), bytes.subarray(9)])
  const path = `/ac/${sha256('tree')}`
  await server.put(path, actionResult({ trees: { out: digestOf(bytes) } }))
  for (const _ of ['checked', 'remembered']) t.equal((await server.get(path)).status, 200)

  await client.delete(file[1])
  t.equal((await server.get(path)).status, 404)
  const whole = wholeOf(file)
  t.same([await client.lacks(whole), await client.split(whole)], [true, 'NOT_FOUND'])
  t.equal((await client.get(whole)).status, 404)
})

t.test('a blob that has lost a chunk can be uploaded again, whole or in chunks', async (t) => {
  for (const again of [(parts) => client.put(wholeOf(parts)), client.store]) {
    const parts = partsOf(50, 60)
    const whole = await client.store(parts)
    await client.delete(parts[0])
    await again(parts)
    t.ok(await client.serves(whole))
  }
})

t.test('a splice is verified, also for a blob that is there', async (t) => {
  const [a, b, absent] = partsOf(100, 100, 100)
  const whole = wholeOf([a, b])
  await client.put(a, b)
  t.equal(await client.splice([b, a], whole), 'INVALID_ARGUMENT')
  t.equal(await client.splice([a], whole), 'INVALID_ARGUMENT')
  t.equal(await client.splice([a], b), 'INVALID_ARGUMENT')
  t.equal(await client.splice([a, absent]), 'NOT_FOUND')
  t.equal(await client.splice([whole]), 'NOT_FOUND')
  t.ok(await client.lacks(whole))

  await client.put(whole)
  t.equal(await client.splice([b, a], whole), 'INVALID_ARGUMENT')
  for (const parts of [[whole], [a, b], []]) t.equal(await client.splice(parts), 'OK')
  t.equal(await client.split(whole), 'NOT_FOUND', 'it stays whole')
})

t.test('a splice beyond the limits is refused without a lookup', async (t) => {
  const splice = (count, sizeBytes) =>
    client.spliceDigests(
      { hash: sha256('whole'), sizeBytes: count * sizeBytes },
      Array(count).fill({ hash: sha256('chunk'), sizeBytes }),
    )
  await t.rejects(splice(32_769, 1), /INVALID_ARGUMENT.*at most 32768 chunks/)
  await t.rejects(splice(300, MIB), /INVALID_ARGUMENT.*larger than/)
  const storage = { ...IN_MEMORY, max_size: '64GiB' }
  const large = chunkClient(t, await startServer(t, { grpc: GRPC, storage }))
  const chunks = Array(6).fill({ hash: sha256('chunk'), sizeBytes: 1024 * MIB })
  const blob = { hash: sha256('whole'), sizeBytes: 6 * 1024 * MIB }
  await t.rejects(large.spliceDigests(blob, chunks), /INVALID_ARGUMENT.*repeat at most/)
})

t.test('a list names neither a list nor, to a client, a chunk that it would split', async (t) => {
  const [a, b, c] = partsOf(10, 20, 30)
  const outer = await client.store([await client.store([a, b]), c])
  t.same(await client.split(outer), digestsOf([a, b, c]))

  await client.delete(c)
  await client.store([c.subarray(0, 5), c.subarray(5)])
  t.ok(await client.lacks(outer))

  const coarse = await client.store([Buffer.alloc(2 * MIB + 1), a])
  t.same([await client.split(coarse), await client.serves(coarse)], ['NOT_FOUND', true])
})

t.test("a fallback's blob is split, and its chunks are copied for a splice", async (t) => {
  const [main, pr] = ['main', 'pr'].map((namespace) => chunkClient(t, server, namespace))
  const [a, b, c] = partsOf(100, 200, 300)
  t.same(await pr.split(await main.store([a, b])), digestsOf([a, b]))
  const narrow = chunkClient(t, server, 'pr', { token: 'only-pr' })
  t.equal(await narrow.splice([b, a]), 'NOT_FOUND')

  const changed = await pr.store([a, c])
  await main.delete(a)
  t.ok(await narrow.serves(changed))
  t.ok(await main.lacks(changed))
})

t.test('a purge by writer takes the lists and chunks that it matches, and no others', async (t) => {
  const [leak, good] = ['leak', undefined].map((token) => chunkClient(t, server, 'p', { token }))
  const [a, b, c] = partsOf(100, 200, 300)
  const [first, second] = [await leak.store([a, b]), await good.store([a, c])]
  const { text: json } = await admin.get(`/api/v1/entries?namespace=p&key=${sha256(first)}`)
  t.match(JSON.parse(json).entries, [{ sizeBytes: 300, writer: 'leak', chunks: digestsOf([a, b]) }])

  t.has(await purge(admin, { namespace: 'p', writer: 'leak' }), { deleted: 3 })
  t.same(
    [await good.lacks(first), await good.lacks(second), await good.serves(c)],
    [true, true, true],
  )
})

t.test("a purge by a blob's key takes its chunks, also in a cache in front", async (t) => {
  const upstream = { url: server.url, max_age: '1s' }
  const edge = await startServer(t, { grpc: GRPC, storage: IN_MEMORY, upstream })
  const [own, near] = [server, edge].map((one) => chunkClient(t, one, 'k'))
  const [a, b, c, d] = partsOf(100, 200, 300, 400)
  const [secret, sharing, other] = [
    await own.store([a, b]),
    await own.store([a, c]),
    await own.store([c, d]),
  ]
  t.ok(await near.serves(secret))
  await eventually(
    'it has the list and both chunks',
    async () => (await edge.metric('entries')) === 3,
  )
  const asked = { namespace: 'k', key: sha256(secret) }
  await purge(admin, { ...asked, dryRun: true })
  t.ok(await own.serves(b))
  t.has(await purge(admin, asked), { deleted: 1, matchedBytes: 300 })
  for (const gone of [secret, a, b, sharing]) t.ok(await own.lacks(gone))
  t.ok(await own.serves(other))
  await eventually('the cache in front has lost them', async () => {
    await near.lacks(d) // A request makes it ask for news.
    return (await edge.metric('entries')) === 0
  })
})

t.test('shared chunks are stored once, count as saved, and are kept by any use', async (t) => {
  const small = await startServer(t, { grpc: GRPC, storage: { ...IN_MEMORY, max_size: '1MiB' } })
  const own = chunkClient(t, small)
  const [a, b, c] = partsOf(100 * KIB, KIB, KIB)
  const [first, second] = [await own.store([a, b]), await own.store([a, c])]
  const { fill, totals } = await overviewOf(small)
  t.ok(fill.logicalBytes < 103 * KIB)
  t.same([totals.savedBytes, await small.metric('chunk_saved_bytes_total')], [a.length, a.length])
  t.equal(await small.metric('spliced_bytes_total'), first.length + second.length)

  for (let n = 0; n < 12; n++) {
    await own.put(text(200 * KIB))
    await own.lacks(second)
  }
  t.same([await own.lacks(first), await own.serves(second)], [true, true])
})

t.test('an action of Bazel that has lost a chunk is not given the whole blob', async (t) => {
  const parts = [Buffer.alloc(2 * MIB, 1), text(10)]
  const whole = await client.store(parts)
  const as = (...who) => chunkClient(t, server, '', { headers: asBazel(...who) })
  const [loser, other, buck] = [as('a'), as('b'), as('a', 'build', 'buck2')]
  await client.delete(parts[1])
  await client.put(whole)
  for (const one of [loser, buck]) t.equal(await codeOf(one.read(parts[1])), 'NOT_FOUND')
  const codes = await Promise.all([loser, other, buck].map((one) => codeOf(one.read(whole))))
  t.same(codes, ['NOT_FOUND', 'OK', 'OK'])
})

t.test('nor a list, if a proxy has dropped the header that tells it from others', async (t) => {
  const parts = [text(3000), text(2000)]
  const whole = await client.store(parts)
  const java = { 'grpc.primary_user_agent': 'grpc-java-netty/1.66.0' }
  t.equal(await chunkClient(t, server, '', java).split(whole), 'NOT_FOUND')
  const named = chunkClient(t, server, '', { ...java, headers: asBazel('c') })
  t.same(await named.split(whole), digestsOf(parts))
})

t.test('very many lost reads forget none, and affect only their own build', async (t) => {
  let stored
  const document = {
    isShared: true,
    read: async () => stored,
    async write(bytes) {
      stored = { bytes, revision: '1' }
      return '1'
    },
  }
  const [here, there] = [new LostReads(document), new LostReads(document)]
  await here.note(['dev', 'calm', 'one'])
  await Promise.all(Array.from({ length: 1500 }, (_, n) => here.note(['ci', 'busy', `${n}`])))
  const has = (...readers) => Promise.all(readers.map((one) => there.has(one.split(' '))))
  t.same(await has('ci busy 0', 'dev calm one', 'ci next 0'), [true, true, false])
  await Promise.all(Array.from({ length: 1500 }, (_, n) => here.note(['ci', `${n}`, ''])))
  t.same(await has('ci 7 ', 'dev calm one', 'dev calm two'), [true, true, false])
  t.ok(stored.bytes.length < 64 * KIB)
})

async function pairOf(t, write) {
  const auth = { anonymous: 'read-write', tokens: [writer('write-secret')] }
  const origin = await startServer(t, { grpc: GRPC, storage: IN_MEMORY, auth })
  const { edge, relay } = await startPair(t, {
    grpc: GRPC,
    storage: IN_MEMORY,
    upstream: { write },
  })
  relay.target = origin.url
  const moved = (method) =>
    relay.requests.splice(0).flatMap((line) => (line.startsWith(method) ? line.split(' ')[1] : []))
  return { edge, relay, moved, near: chunkClient(t, edge), far: chunkClient(t, origin) }
}

t.test('only the chunks that are missing come from an upstream', async (t) => {
  const { near, far, moved, relay } = await pairOf(t, false)
  const [a, b, c, d, e] = partsOf(300 * KIB, 300 * KIB, KIB, KIB, KIB)
  const [first, second] = [await far.store([a, b]), await far.store([a, c, b])]
  t.same(await near.split(first), digestsOf([a, b]))
  moved('')
  t.ok(await near.serves(second))
  t.same(moved('GET'), [casPath(second), casPath(c)])

  await far.put(d)
  t.ok(await near.serves(await near.store([a, d])), 'a splice takes a chunk from there')

  const third = await far.store([a, b, e])
  relay.intercept = ({ url }, response) => url === casPath(e) && response.writeHead(500).end()
  t.ok(await near.serves(third), 'a chunk that fails gives way to the whole')
})

t.test("an upstream's list is verified", async (t) => {
  const { near, far, relay } = await pairOf(t, false)
  const whole = await far.store(partsOf(KIB, KIB))
  relay.intercept = async ({ url, pass }, response) => {
    if (url !== casPath(whole)) return false
    const { headers, body } = await pass()
    return response.writeHead(200, headers).end(wholeOf([body.subarray(38), body.subarray(0, 38)]))
  }
  t.same([await near.split(whole), (await near.get(whole)).status], ['NOT_FOUND', 404])
})

t.test('only the chunks that are missing go to an upstream', async (t) => {
  const { edge, near, far, moved, relay } = await pairOf(t, true)
  const [a, b, c, d] = partsOf(100 * KIB, 100 * KIB, KIB, KIB)
  await near.store([a, b])
  await whenSent(edge)
  moved('')
  const second = await near.store([a, c, b])
  await whenSent(edge)
  t.same([...new Set(moved('PUT'))], [casPath(c)])
  t.same(await far.split(second), digestsOf([a, c, b]))

  relay.intercept = ({ url }, response) => url.includes('splice') && response.writeHead(404).end()
  const third = await near.store([a, d])
  await whenSent(edge)
  t.same([await far.serves(third), await far.split(third)], [true, 'NOT_FOUND'], 'or the whole')
})

t.test('a cache of another kind gets the whole, and a refused blob stays a list', async (t) => {
  const plain = await startBazelCache(t)
  const upstream = { url: plain.url, write: true }
  const edge = await startServer(t, { grpc: GRPC, storage: IN_MEMORY, upstream })
  const near = chunkClient(t, edge)
  const [a, b] = partsOf(KIB, KIB)
  const whole = await near.store([a, b])
  await whenSent(edge)
  t.ok(plain.entries.get(casPath(whole)).equals(whole))

  const { intercept } = plain
  plain.intercept = (request, response) =>
    request.method === 'PUT' ? response.writeHead(413).end() : intercept(request, response)
  const refused = await near.store([b, a])
  await whenSent(edge)
  t.same([await near.split(refused), await near.serves(refused)], [digestsOf([b, a]), true])
})

function copyOf(fixture) {
  const dir = tempDir()
  fs.cpSync(`${ROOT}test/fixtures/${fixture}`, dir, { recursive: true })
  return dir
}

t.test('a store of format 2 opens, and one of format 1 is upgraded', async (t) => {
  const dir = copyOf('format-2/disk')
  const checked = await runCli(['check', '--rebuild-index', '--dir', dir])
  t.match(checked, { code: 0, stdout: /Intact entries: 4\. Problems repaired: 0/ })
  const opened = chunkClient(t, await startServer(t, { grpc: GRPC, storage: { dir } }))
  t.same([await opened.split(BLOB), await opened.serves(BLOB)], [digestsOf(CHUNKS), true])

  const old = copyOf('format-1/disk')
  const formatOf = () => JSON.parse(fs.readFileSync(`${old}/format.json`))
  const before = formatOf()
  await startServer(t, { storage: { dir: old } })
  t.same([before.version, formatOf()], [1, { ...before, version: 2 }])
})

t.test("a list in a bucket fails format 1's checksum, and a chunk passes it", async (t) => {
  const passing = filesIn(`${ROOT}test/fixtures/format-2/bucket/aria-v1/cas`).filter((file) => {
    const bytes = fs.readFileSync(file)
    return crc32(bytes.subarray(13, 8 + bytes.readUInt32LE(4))) === bytes.readUInt32LE(9)
  })
  t.same(
    passing.map((file) => file.slice(-64)),
    CHUNKS.map(sha256).sort(),
  )
})
