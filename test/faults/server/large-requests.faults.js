// Requests and results that are too large to handle in one step.
import t from 'tap'
import { rawFrame } from '../../../dist/content/raw-frame.js'
import { eventually, KIB, MIB, seeded, sha256, text } from '../../support/data.js'
import { codeOf, digestOf, grpcClient, writeRequests } from '../../support/grpc.js'
import {
  actionResult,
  digest,
  directory,
  fieldsOf,
  joined,
  message,
  tree,
  valueAt,
} from '../../support/protobuf.js'
import { startServer } from '../../support/servers.js'

const server = await startServer(t, {
  grpc: { listen: '127.0.0.1:0' },
  storage: { max_size: '1GiB' },
})
const grpc = grpcClient(t, server.grpcUrl)
const times = (count, make) => Array.from({ length: count }, (_, n) => make(n))
const asked = (digests) => joined(digests.map((one) => [2, digest(one)]))
const get = (action, ...more) => grpc.call('GetActionResult', [2, digest(action)], ...more)
const put = (action, result) => grpc.call('UpdateActionResult', [2, digest(action)], [3, result])

async function store(blobs) {
  const items = blobs.map((bytes) => [2, message([1, digest(digestOf(bytes))], [2, bytes])])
  await grpc.callWith('BatchUpdateBlobs', joined(items))
  return blobs.map((bytes) => digestOf(bytes))
}

const digests = await store(times(3000, (n) => seeded(n, 20)))
const files = Object.fromEntries(digests.map((one, n) => [`out/${n}`, one]))

t.test(
  'a batch of up to 26,000 blobs within the advertised limit fits a reply of 4 MiB',
  async (t) => {
    const limit = valueAt(await grpc.call('GetCapabilities'), 1, 4)
    for (const bytes of [2031, 81]) {
      const [one] = await store([seeded('batch', bytes)])
      const count = Math.floor(limit / bytes)
      const request = Buffer.concat([
        Buffer.concat(Array(count).fill(asked([one]))),
        message([3, 1]),
      ])
      t.equal(fieldsOf(await grpc.callWith('BatchReadBlobs', request))[1].length, count)
    }
    const [larger] = await store([text(3 * MIB)])
    t.equal(valueAt(await grpc.callWith('BatchReadBlobs', asked([larger])), 1, 2).length, 3 * MIB)
  },
)

t.test('a long list is answered in order, with its instance named last', async (t) => {
  const absent = times(3000, (n) => digestOf(seeded(`absent ${n}`, 5)))
  const request = asked(digests.flatMap((one, n) => [one, absent[n]]))
  t.ok((await grpc.callWith('FindMissingBlobs', request)).equals(asked(absent)))
  const elsewhere = Buffer.concat([request, message([1, 'other'])])
  t.ok((await grpc.callWith('FindMissingBlobs', elsewhere)).equals(request))
  const tooMany = Buffer.alloc(MIB, '1200', 'hex')
  await t.rejects(grpc.callWith('BatchReadBlobs', tooMany), { code: 3, details: /at most 300000/ })
  await t.rejects(grpc.call('GetCapabilities', [1, 'x'.repeat(MIB)]), {
    details: /instanceName has/,
  })
})

t.test('a large result or tree needs its last blob too', async (t) => {
  const last = text(30)
  const all = { ...files, last: digestOf(last) }
  const nested = times(300, (n) => directory({ [n]: digests[n] }))
  const results = [
    actionResult({ files: all }),
    actionResult({ trees: { out: await server.upload(tree(directory(all))) } }),
    actionResult({
      trees: {
        out: await server.upload(tree(directory(files), ...nested, directory({ last: all.last }))),
      },
    }),
    actionResult({ directories: { out: await server.upload(directory(all)) } }),
  ]
  const actions = results.map((result) => digestOf(result))
  const codes = () => Promise.all(actions.flatMap((action) => times(3, () => codeOf(get(action)))))
  for (const [n, result] of results.entries()) t.ok((await put(actions[n], result)).equals(result))
  t.same(new Set(await codes()), new Set(['NOT_FOUND']))
  await store([last])
  t.same(new Set(await codes()), new Set(['OK']))
  const checking = codes()
  await server.delete(`/cas/${sha256(last)}`)
  t.same(new Set(await codes()), new Set(['NOT_FOUND']), 'also beside a check from before a delete')
  await checking
})

t.test(
  'a large result is converted, inlined, compared, inspected and refused like any',
  async (t) => {
    const [action, fromJson, log] = [digestOf(text(9)), digestOf(text(9)), text(9)]
    const result = actionResult({ files, stdout: digestOf(log) })
    t.ok((await put(action, Buffer.concat([result, message([5, log])]))).equals(result))
    const inlined = await get(action, [3, 1], [5, 'out/2999'])
    t.same([valueAt(inlined, 5), valueAt(fieldsOf(inlined)[2][2999], 5)], [log, seeded(2999, 20)])
    const { body } = await server.get(`/ac/${action.hash}`, {
      headers: { accept: 'application/json' },
    })
    await server.put(`/ac/${fromJson.hash}`, body)
    t.ok((await get(fromJson)).equals(result))

    const other = actionResult({ files: { ...files, 'out/7': digests[8] }, stdout: digestOf(log) })
    t.ok((await put(action, other)).equals(result))
    const { conflicts } = JSON.parse((await server.get('/api/v1/overview')).text)
    t.same(conflicts[0].outputs, ['out/7'])
    const [entry] = JSON.parse(
      (await server.get(`/api/v1/entries?key=${action.hash}`)).body,
    ).entries
    t.same(
      [entry.isComplete, entry.blobs.length, entry.result.outputFiles.length],
      [true, 3001, 3000],
    )
    const absolute = actionResult({ files: { ...files, '/etc': digests[0] } })
    await t.rejects(put(action, absolute), { code: 3, details: /must be relative/ })
  },
)

t.test('zstd uploads wait for room for their windows, of up to 128 MiB', async (t) => {
  /** One raw frame whose header asks for a window, and does not state a size. */
  const packed = (bytes, window) =>
    Buffer.concat([Buffer.from(`28b52ffd00${window}`, 'hex'), rawFrame(bytes).subarray(9)])
  const requestsFor = (bytes, window) =>
    writeRequests(
      `uploads/u/compressed-blobs/zstd/${sha256(bytes)}/${bytes.length}`,
      packed(bytes, window),
      512 * KIB,
    )
  const uploads = times(70, (n) => {
    const [first, ...rest] = requestsFor(Buffer.alloc(3 * MIB, `${n} `), '88')
    const { stream, answer } = grpc.openWrite()
    stream.write(first)
    return { stream, rest, code: codeOf(answer) }
  })
  await eventually('some wait', async () => (await server.metric('waiting_for_memory')) > 10)
  const small = grpcClient(t, server.grpcUrl).write(requestsFor(text(KIB), '88'))
  t.equal(await codeOf(small), 'OK', "another client's small one passes")
  for (const { stream, rest } of uploads) for (const request of rest) stream.write(request)
  t.same(new Set(await Promise.all(uploads.map(({ code }) => code))), new Set(['OK']))
  await t.rejects(grpc.write(requestsFor(text(KIB), '89')), { code: 3, details: /over 128 MiB/ })
})
