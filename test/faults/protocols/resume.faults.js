import { randomBytes } from 'node:crypto'
import t from 'tap'
import { diskUsage, eventually, filesIn, MIB, sha256, text } from '../../support/data.js'
import { codeOf, grpcClient } from '../../support/grpc.js'
import { message } from '../../support/protobuf.js'
import { uploadOf } from '../../support/resumable.js'
import { startServer, TOKENS } from '../../support/servers.js'

async function start(t, settings, token) {
  const server = await startServer(t, { grpc: { listen: '127.0.0.1:0' }, ...settings })
  return { server, grpc: grpcClient(t, server.grpcUrl, { token }) }
}

const holdsNothing = (server) =>
  eventually('nothing is held', async () => {
    const held = (await server.metric('open_transfers')) + (await server.metric('reserved_bytes'))
    return held === 0 && filesIn(`${server.dir}/incoming`).length === 0
  })

t.test('an interrupted write goes on from where QueryWriteStatus says', async (t) => {
  const { server, grpc } = await start(t)
  for (const zstd of [false, true]) {
    const bytes = text(5 * MIB)
    const upload = uploadOf(grpc, bytes, { zstd })
    await upload.breakOff(0, MIB + 7)
    t.equal((await server.get(`/cas/${sha256(bytes)}`)).status, 404)
    t.equal(await grpc.write(await upload.requests(MIB + 7, 2 * MIB)), 2 * MIB, 'a clean close')
    await t.rejects(upload.finish(3 * MIB), { code: 3, details: `write_offset must be ${2 * MIB}` })

    const stale = await upload.send(2 * MIB, 3 * MIB)
    t.same(await upload.status(), { committed: 3 * MIB, isComplete: false })
    const committed = await upload.finish(3 * MIB - 999)
    t.equal(await stale.code, 'CANCELLED', 'a later call takes over, also from an earlier byte')
    t.ok(zstd ? committed < bytes.length : committed === bytes.length)
    t.equal((await upload.status()).isComplete, true)
    t.ok((await server.get(`/cas/${sha256(bytes)}`)).body.equals(bytes))
  }
  await holdsNothing(server)
})

t.test('the parts are verified as one, and a write from 0 starts afresh', async (t) => {
  const { server, grpc } = await start(t)
  const bytes = text(4 * MIB)
  const upload = uploadOf(grpc, bytes)
  await upload.breakOff(0, MIB)
  await t.rejects(upload.finish(MIB, text(4 * MIB)), { code: 3, details: /digest mismatch/ })
  t.same(await upload.status(), { committed: 0, isComplete: false })
  await t.rejects(upload.finish(MIB), { code: 14, details: /write_offset must be 0/ })
  await grpc.write(await upload.requests(0, MIB, text(MIB)))
  t.equal(await upload.finish(0), bytes.length)
  await holdsNothing(server)
})

t.test(
  'a write that lacks only its finish is stored, and not called committed before',
  async (t) => {
    const { server, grpc } = await start(t)
    const bytes = text(4 * MIB)
    const upload = uploadOf(grpc, bytes)
    const { stream, answer } = grpc.openWrite()
    stream.write(message([1, `uploads/u/blobs/${sha256(bytes)}/${bytes.length}`], [10, bytes]))
    await eventually('it has arrived', async () => (await upload.status()).committed > 3 * MIB)
    t.same(await upload.status(), { committed: bytes.length - 1, isComplete: false })
    stream.cancel()
    await codeOf(answer)
    await eventually('it is complete', async () => (await upload.status()).isComplete)
    t.ok((await server.get(`/cas/${sha256(bytes)}`)).body.equals(bytes))
  },
)

t.test('a call that takes over at the last byte is told the whole size', async (t) => {
  const { grpc } = await start(t)
  const bytes = text(4 * MIB)
  const upload = uploadOf(grpc, bytes)
  const { stream, answer } = grpc.openWrite()
  const displaced = codeOf(answer)
  stream.write(message([1, `uploads/u/blobs/${sha256(bytes)}/${bytes.length}`], [10, bytes]))
  await eventually('it has arrived', async () => (await upload.status()).committed > 3 * MIB)
  t.same([await upload.finish(bytes.length - 1), await displaced], [bytes.length, 'CANCELLED'])
})

t.test('it is kept for its own credential and name alone, until stall_timeout', async (t) => {
  const other = { name: 'other', token: 'other', scopes: ['read', 'write'] }
  const settings = { auth: { tokens: [...TOKENS, other] }, server: { stall_timeout: '3s' } }
  const { server, grpc } = await start(t, settings, 'write-secret')
  const bytes = text(4 * MIB)
  const upload = uploadOf(grpc, bytes)
  await upload.breakOff(0, MIB)
  const stranger = uploadOf(grpcClient(t, server.grpcUrl, { token: 'other' }), bytes)
  for (const one of [stranger, uploadOf(grpc, bytes, { id: 'v' })]) {
    t.equal((await one.status()).committed, 0)
    t.equal(await codeOf(one.finish(MIB)), 'UNAVAILABLE')
  }
  t.equal((await upload.status()).committed, MIB)
  await upload.isGone()
  await holdsNothing(server)
})

t.test('it gives way to an upload that needs its space or its place', async (t) => {
  const { server, grpc } = await start(t, {
    storage: { max_size: '32MiB' },
    server: { max_transfers: 4 },
  })
  const first = uploadOf(grpc, randomBytes(20 * MIB))
  await first.breakOff(0, 18 * MIB)
  await server.upload(randomBytes(MIB))
  t.equal((await first.status()).committed, 18 * MIB)
  const large = await server.upload(randomBytes(20 * MIB))
  t.equal((await first.status()).committed, 0)
  t.ok(diskUsage(server.dir) <= 32 * MIB)

  await first.breakOff(0, 18 * MIB)
  const unsized = Array.from({ length: 12 }, () => randomBytes(MIB))
  await server.delete(`/cas/${large.hash}`)
  t.equal((await server.put('/kv/unsized', unsized)).status, 200, 'also one of unknown length')

  const uploads = Array.from({ length: 6 }, () => uploadOf(grpc, text(4 * MIB)))
  for (const upload of uploads) await upload.breakOff(0, MIB)
  await uploads[3].isGone()
  t.equal((await uploads[5].status()).committed, MIB)
  await server.close()
  t.same(filesIn(`${server.dir}/incoming`), [], 'a shutdown waits for none of them')
})
