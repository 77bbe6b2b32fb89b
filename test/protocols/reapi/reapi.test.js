import t from 'tap'
import { decodeZstdStream } from '../../../dist/content/zstd/decode-stream.js'
import { blake3, collect, inChunks, KIB, MIB, sha256, text } from '../../support/data.js'
import { codeOf, digestOf, grpcClient, writeRequests } from '../../support/grpc.js'
import {
  actionResult,
  digest,
  directory,
  fieldsOf,
  message,
  tree,
  valueAt,
} from '../../support/protobuf.js'
import { startServer, TOKENS } from '../../support/servers.js'
import { codec } from '../../support/stores.js'

const server = await startServer(t, {
  grpc: { listen: '127.0.0.1:0' },
  storage: { ac_conflict: 'reject', max_blob_size: '20MiB' },
})
const grpc = grpcClient(t, server.grpcUrl)

const unzstd = (bytes) => collect(decodeZstdStream(inChunks(bytes, MIB)))
const zstdOf = async (bytes) => Buffer.from(await codec.compress(bytes))
const tail = ({ hash, sizeBytes }) => `${hash}/${sizeBytes}`
const itemCodes = (response, statusField) =>
  fieldsOf(response)[1].map((item) => valueAt(item, statusField, 1) ?? 0)
const newAction = () => digestOf(text(20))
const getResult = (action, ...fields) =>
  grpc.call('GetActionResult', [2, digest(action)], ...fields)
const putResult = (action, result) =>
  grpc.call('UpdateActionResult', [2, digest(action)], [3, result])

t.test('capabilities offer both digests and zstd', async (t) => {
  const capabilities = await grpc.call('GetCapabilities')
  t.same(
    [1, 6, 7].map((field) => [...valueAt(capabilities, 1, field)]),
    [[1, 9], [1], [1]],
  )
  t.ok(valueAt(capabilities, 1, 4) < 4 * MIB)
  t.equal(valueAt(capabilities, 1, 8), 20 * MIB)
  t.same([valueAt(capabilities, 4, 1), valueAt(capabilities, 5, 1)], [2, 2])
})

t.test(
  'ByteStream carries blobs of either digest, plain or compressed, shared with HTTP',
  async (t) => {
    for (const [segment, hashOf] of [
      ['', sha256],
      ['blake3/', blake3],
    ]) {
      for (const bytes of [0, 10, 100 * KIB, 3 * MIB].map(text)) {
        const name = segment + tail(digestOf(bytes, hashOf))
        const upload = `a/b/uploads/u/blobs/${name}/some/metadata`
        t.equal(await grpc.write(writeRequests(upload, bytes)), bytes.length)
        t.ok((await server.get(`/a/b/cas/${hashOf(bytes)}`)).body.equals(bytes))
        t.ok((await grpc.read(`a/b/blobs/${name}`)).equals(bytes))
        t.ok((await unzstd(await grpc.read(`a/b/compressed-blobs/zstd/${name}`))).equals(bytes))
      }
    }
    const bytes = text(200 * KIB)
    const [packed, upload] = [
      await zstdOf(bytes),
      `uploads/u/compressed-blobs/zstd/${tail(digestOf(bytes))}`,
    ]
    const status = async () => fieldsOf(await grpc.call('QueryWriteStatus', [1, upload]))
    t.same(await status(), {})
    t.equal(await grpc.write(writeRequests(upload, packed, 999)), packed.length)
    t.same(await status(), { 1: [-1], 2: [1] })
    t.equal(
      await grpc.write(writeRequests(upload, packed).slice(0, 1)),
      -1,
      'a blob that exists ends the write early',
    )
    t.ok((await server.get(`/cas/${sha256(bytes)}`)).body.equals(bytes))
  },
)

t.test("Buildbarn's write of a blob that exists is read to its end", async (t) => {
  const bytes = text(MIB)
  const name = `uploads/1/blobs/blake3/${tail(await server.upload(bytes))}`
  const headers = { 'build.bazel.remote.execution.v2.resource-name': name }
  const buildbarn = grpcClient(t, server.grpcUrl, { headers })
  const requests = writeRequests(name, bytes)
  t.equal(await buildbarn.write(requests), MIB)
  t.equal(await codeOf(buildbarn.write(requests.slice(0, -1))), 'INVALID_ARGUMENT')
  t.equal(await grpc.write(requests.slice(0, -1)), MIB)
})

t.test("so is NativeLink's, unless it is compressed", async (t) => {
  const bytes = text(MIB)
  const blob = `sha256/${tail(digestOf(bytes))}`
  await grpc.write(writeRequests(`uploads/1/blobs/${blob}`, bytes))
  const nativeLink = grpcClient(t, server.grpcUrl, { 'grpc.primary_user_agent': 'tonic/0.14.2' })
  // It ends a write with a request that has no data.
  const requests = [message([1, `uploads/2/blobs/${blob}`], [10, bytes]), message([2, MIB], [3, 1])]
  t.equal(await nativeLink.write(requests), MIB)
  t.equal(await codeOf(nativeLink.write(requests.slice(0, 1))), 'INVALID_ARGUMENT')
  t.equal(await nativeLink.write([message([1, `uploads/3/compressed-blobs/zstd/${blob}`])]), -1)
})

t.test('Read honours offset and limit', async (t) => {
  for (const bytes of [text(1000), text(MIB)]) {
    const name = tail(await server.upload(bytes))
    const size = bytes.length
    for (const [offset, limit] of [
      [0, 5],
      [size / 2, 0],
      [size / 4 - 3, size / 2],
      [size - 1, 99],
      [size, 0],
    ]) {
      const expected = bytes.subarray(offset, limit ? offset + limit : size)
      t.ok(
        (await grpc.read(`blobs/blake3/${name}`, offset, limit)).equals(expected),
        `${offset}+${limit}`,
      )
    }
    t.ok(
      (await unzstd(await grpc.read(`compressed-blobs/zstd/blake3/${name}`, 7))).equals(
        bytes.subarray(7),
      ),
    )
  }
})

t.test('each malformed call gets its status, and stores nothing', async (t) => {
  const held = await server.upload(text(100))
  const bytes = text(MIB)
  const name = tail(digestOf(bytes))
  const good = writeRequests(`uploads/u/blobs/${name}`, bytes)
  const write = (resource) => grpc.write(writeRequests(resource, bytes))
  const entries = await server.metric('entries')
  for (const [code, cause, call] of [
    [5, /not in the cache/, () => grpc.read(`blobs/${name}`)],
    [5, /not in the cache/, () => grpc.read(`blobs/${held.hash}/99`)],
    [5, /not in the cache/, () => grpc.read(`other/blobs/${tail(held)}`)],
    [11, /read_offset/, () => grpc.read(`blobs/${tail(held)}`, 101)],
    [11, /read_offset/, () => grpc.read(`blobs/${tail(held)}`, -1)],
    [3, /read_limit/, () => grpc.read(`blobs/${tail(held)}`, 0, -1)],
    [3, /read_limit/, () => grpc.read(`compressed-blobs/zstd/${tail(held)}`, 0, 1)],
    [3, /resource name/, () => grpc.read(`blobs/${held.hash}`)],
    [3, /64 lower-case hex/, () => grpc.read('blobs/ABC/1')],
    [3, /compressor/, () => grpc.read(`compressed-blobs/deflate/${name}`)],
    [3, /digest function/, () => grpc.read(`blobs/sha512/${name}`)],
    [3, /namespace/, () => grpc.read(`../blobs/${name}`)],
    [3, /resource name/, () => write(`blobs/${name}`)],
    [3, /digest mismatch/, () => write(`uploads/u/blobs/${sha256('x')}/${MIB}`)],
    [3, /digest mismatch/, () => write(`uploads/u/blobs/blake3/${name}`)],
    [3, /were declared/, () => write(`uploads/u/blobs/${sha256(bytes)}/${MIB + 1}`)],
    [3, /max_blob_size/, () => write(`uploads/u/blobs/${sha256(bytes)}/${99 * MIB}`)],
    [3, /not zstd/, () => write(`uploads/u/compressed-blobs/zstd/${name}`)],
    [3, /finish_write/, () => grpc.write(good.slice(0, -1))],
    [3, /write_offset/, () => grpc.write(good.toSpliced(3, 1))],
    [3, /resource_name changed/, () => grpc.write([good[0], message([1, 'other'])])],
    [3, /no request/, () => grpc.write([])],
    [3, /not a valid message/, () => grpc.callWith('FindMissingBlobs', Buffer.from([255]))],
    [3, /digest function/, () => grpc.call('FindMissingBlobs', [3, 2])],
    [
      3,
      /size is out of range/,
      () => grpc.call('FindMissingBlobs', [2, digest({ ...held, sizeBytes: -1 })]),
    ],
    [3, /at most/, () => grpc.call('BatchReadBlobs', [2, digest({ ...held, sizeBytes: 4 * MIB })])],
    [
      3,
      /at most/,
      () => grpc.call('BatchUpdateBlobs', [2, message([1, digest(held)], [2, text(4 * MIB)])]),
    ],
    [3, /digest is missing/, () => grpc.call('GetActionResult')],
    [3, /action_result/, () => putResult(held, undefined)],
    [3, /action_result/, () => putResult(held, Buffer.from([255]))],
    [3, /64 lower-case hex/, () => putResult(held, actionResult({ stdout: { hash: 'x' } }))],
  ]) {
    await t.rejects(call(), { code, details: cause }, `${cause}`)
  }
  t.equal(await server.metric('entries'), entries)
  t.equal(await server.metric('open_transfers'), 0)
})

t.test('the items of a batch succeed or fail each by itself', async (t) => {
  const [plain, packed, absent] = [text(100), text(100 * KIB), text(5)]
  const item = (bytes, data, compressor) => [
    2,
    message([1, digest(digestOf(bytes))], [2, data], [3, compressor]),
  ]
  const updated = await grpc.call(
    'BatchUpdateBlobs',
    item(plain, plain),
    item(packed, await zstdOf(packed), 1),
    item(absent, 'wrong'),
    item(absent, absent, 2),
  )
  t.same(itemCodes(updated, 2), [0, 0, 3, 3])

  const asked = [plain, packed, absent, Buffer.alloc(0)].map((bytes) => [
    2,
    digest(digestOf(bytes)),
  ])
  const missing = await grpc.call('FindMissingBlobs', ...asked)
  t.same(fieldsOf(missing)[2], [digest(digestOf(absent))])
  const read = await grpc.call('BatchReadBlobs', ...asked)
  t.same(itemCodes(read, 3), [0, 0, 5, 0])
  t.ok(valueAt(fieldsOf(read)[1][1], 2).equals(packed))
  const [compressed] = fieldsOf(await grpc.call('BatchReadBlobs', asked[1], [3, 1]))[1]
  t.ok(valueAt(compressed, 4) === 1 && (await unzstd(valueAt(compressed, 2))).equals(packed))
})

t.test('GetTree pages through every directory once, leaving out missing ones', async (t) => {
  const leaves = ['a', 'b', 'c'].map((name) => directory({ [name]: digestOf(text(5)) }))
  const [a, b, c] = await Promise.all(leaves.map((bytes) => server.upload(bytes)))
  const middle = directory({}, { a, c, lost: digestOf(text(9)) })
  const top = directory({}, { a, b, middle: await server.upload(middle) })
  const root = [2, digest(await server.upload(top))]
  const pages = async (...fields) => (await grpc.open('GetTree', ...fields).toArray()).map(fieldsOf)

  const all = await pages(root, [3, 2])
  t.same(
    all.map((page) => page[1]),
    [[top, leaves[0]], [leaves[1], middle], [leaves[2]]],
  )
  t.equal(all.at(-1)[2], undefined)
  t.same(await pages(root, [4, all[0][2][0]]), [{ 1: [leaves[1], middle, leaves[2]] }])
  t.equal(await codeOf(pages([2, digest(digestOf(text(9)))])), 'NOT_FOUND')
  t.equal(await codeOf(pages(root, [4, 'junk'])), 'INVALID_ARGUMENT')
})

t.test('a result keeps its unknown fields, and obeys the cache rules', async (t) => {
  const [action, out] = [newAction(), await server.upload(text(50))]
  const result = Buffer.concat([
    message([2, message([1, 'out'], [2, digest(out)], [77, 'inner'])]),
    message([9, message([1, 'w'], [11, 'aux'])], [99, 'outer']),
  ])
  t.equal(await codeOf(getResult(action)), 'NOT_FOUND')
  t.same(await putResult(action, result), result)
  t.same(await getResult(action), result)
  t.same((await server.get(`/ac/${action.hash}`)).body, result)
  t.equal(await codeOf(putResult(action, actionResult({ stdout: out }))), 'ALREADY_EXISTS')
  await server.delete(`/cas/${out.hash}`)
  t.equal(await codeOf(getResult(action)), 'NOT_FOUND')

  for (const bare of [message(), message([4, 3], [99, 1])]) {
    const other = newAction()
    await putResult(other, bare)
    t.same(await getResult(other), bare)
  }
  for (const opaque of ['hi', 'hello world']) {
    const other = newAction()
    await server.put(`/ac/${other.hash}`, opaque)
    t.equal(await codeOf(getResult(other)), 'NOT_FOUND')
  }
})

t.test('content is inlined when asked for and small, and is always in the CAS', async (t) => {
  const [small, large, log] = [text(10), text(4 * MIB), text(20)]
  const action = newAction()
  const files = { large: await server.upload(large), small: await server.upload(small) }
  await putResult(
    action,
    Buffer.concat([actionResult({ files, stdout: digestOf(log) }), message([5, log])]),
  )
  t.same((await server.get(`/cas/${sha256(log)}`)).body, log)
  const contents = (result) => [
    valueAt(result, 5),
    ...fieldsOf(result)[2].map((file) => valueAt(file, 5)),
  ]
  t.same(contents(await getResult(action)), [undefined, undefined, undefined])
  t.same(contents(await getResult(action, [3, 1], [5, 'large'], [5, 'small'])), [
    log,
    undefined,
    small,
  ])
})

t.test('JSON results pass between HTTP and gRPC', async (t) => {
  const out = await server.upload(text(12))
  const json = {
    outputFiles: [{ path: 'out', digest: { hash: out.hash, sizeBytes: '12' } }],
    exitCode: 2,
  }
  const proto = actionResult({ files: { out }, exitCode: 2 })
  const [fromHttp, fromGrpc] = [newAction(), newAction()]
  const headers = { accept: 'application/json' }
  await server.put(`/ac/${fromHttp.hash}`, JSON.stringify(json, null, 1))
  t.same(await getResult(fromHttp), proto)
  t.equal(
    (await server.get(`/ac/${fromHttp.hash}`, { headers })).text,
    JSON.stringify(json, null, 1),
  )
  await putResult(fromGrpc, proto)
  const response = await server.get(`/ac/${fromGrpc.hash}`, { headers })
  t.same([response.headers['content-type'], JSON.parse(response.text)], ['application/json', json])
  t.ok((await server.metric('hits_total', { protocol: 'grpc', kind: 'ac' })) > 0)
})

t.test("a result that breaks the API's rules for outputs is refused", async (t) => {
  const [a, b] = [await server.upload(text(9)), await server.upload(text(9))]
  const folder = await server.upload(tree(directory({ a })))
  const file = (path, of = a) => actionResult({ files: { [path]: of } })
  const dir = (path) => actionResult({ trees: { [path]: folder } })
  const link = (path, target, field = 12) => message([field, message([1, path], [2, target])])
  for (const [cause, ...parts] of [
    [/must be relative/, file('/etc/passwd')],
    [/must be relative/, dir('/')],
    ...[10, 11, 12].map((field) => [/must be relative/, link('/a', 'b', field)]),
    [/file needs a path/, file('')],
    [/symlink needs a path/, link('', 'b')],
    [/needs a target/, link('a', '')],
    [/end in a slash/, file('a/')],
    [/end in a slash/, dir('a/')],
    [/needs a name/, file('a/..')],
    [/NUL/, file('a\0b')],
    [/two outputs/, file('a'), file('a', b)],
    [/two outputs/, file('a'), dir('a')],
    [/two outputs/, link('a', 'x'), link('a', 'y', 10)],
    [/cannot hold other outputs/, file('a'), file('a.o'), file('a/b')],
    [/digest is missing/, message([2, message([1, 'a'])])],
    [/digest is missing/, message([3, message([1, 'a'])])],
  ]) {
    const action = newAction()
    await t.rejects(
      putResult(action, Buffer.concat(parts)),
      { code: 3, details: cause },
      `${cause}`,
    )
    t.equal(await codeOf(getResult(action)), 'NOT_FOUND')
  }
  for (const parts of [
    [dir(''), file('a')],
    [dir('.'), dir('a'), dir('a/b'), file('a/b/c')],
    [file('../a'), file('../a'), file('..b'), file('a b/c')],
    [link('a', '/abs'), link('a', '/abs', 10)],
  ]) {
    t.equal(await codeOf(putResult(newAction(), Buffer.concat(parts))), 'OK')
  }
  const stored = newAction()
  await server.put(`/ac/${stored.hash}`, file('/abs'))
  t.same(await getResult(stored), file('/abs'), 'one that is there already is served')
})

t.test('UpdateActionResult answers with what is stored, to whoever may read it', async (t) => {
  const writeOnly = { name: 'w', token: 'write-only', scopes: ['write'] }
  const own = await startServer(t, {
    grpc: { listen: '127.0.0.1:0' },
    auth: { tokens: [...TOKENS, writeOnly] },
  })
  const out = await own.as('write-secret').upload(text(9))
  const action = [2, digest(newAction())]
  const update = (result, token = 'write-secret') =>
    grpcClient(t, own.grpcUrl, { token }).call('UpdateActionResult', action, [3, result])
  const [a, ba] = [message([5, 'A']), message([5, 'BA'])]
  const [first, second] = ['x', 'y'].map((path) => actionResult({ files: { [path]: out } }))
  t.same([await update(a), await update(ba), await update(first)], [a, ba, first])
  t.same([await update(second), await update(second, 'write-only')], [first, second])
})

t.test('a resource name may spell out sha256, after an empty instance name', async (t) => {
  const bytes = Buffer.from('named as NativeLink names it')
  const name = `blobs/sha256/${sha256(bytes)}/${bytes.length}`
  await grpc.write(writeRequests(`/uploads/1/${name}`, bytes))
  t.same(await grpc.read(`/${name}`), bytes)
})
