import { randomBytes } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { deflateSync, gzipSync } from 'node:zlib'
import t from 'tap'
import { eventually, KIB, MIB, sha256, text } from '../../support/data.js'
import { grpcClient, writeRequests } from '../../support/grpc.js'
import { message, valueAt } from '../../support/protobuf.js'
import {
  CONTINUATION,
  callHeaders,
  connectRaw,
  DATA,
  END_HEADERS,
  END_STREAM,
  frame,
  GOAWAY,
  HEADERS,
  open,
  PADDED,
  PING,
  PREFACE,
  PUSH,
  prefixed,
  RESET,
  requestHeaders,
  SETTINGS,
  uint32,
  unary,
  WINDOW,
} from '../../support/raw-http2.js'
import { spawnServer, startServer } from '../../support/servers.js'

const NOTHING = Buffer.alloc(0)
const server = await spawnServer(t, {
  env: { ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0', ARIA_CACHE_SERVER_STALL_TIMEOUT: '3s' },
})
const connect = (t, opening) => connectRaw(t, server.grpcUrl, opening)
const setting = (id, value) =>
  frame(SETTINGS, 0, 0, Buffer.concat([Buffer.of(0, id), uint32(value)]))
const readRequest = ({ hash, sizeBytes }) => message([1, `blobs/${hash}/${sizeBytes}`])
const inFrames = (id, bytes) =>
  Array.from({ length: Math.ceil(bytes.length / (16 * KIB)) }, (_, n) =>
    frame(DATA, 0, id, bytes.subarray(n * 16 * KIB, (n + 1) * 16 * KIB)),
  )

t.test('a fault of one call ends that call alone', async (t) => {
  const raw = await connect(t)
  const check = (more) => (id) => open(id, callHeaders('Check', more))
  const body =
    (...parts) =>
    (id) =>
      frame(DATA, END_STREAM, id, Buffer.concat(parts))
  const packed = (encoding, bytes) => [
    check({ 'grpc-encoding': encoding }),
    body(prefixed(bytes, 1)),
  ]
  const large = callHeaders('Check', { big: 'x'.repeat(70 * KIB) })
  const continued = (id) =>
    Array.from({ length: 5 }, (_, n) =>
      frame(
        n ? CONTINUATION : HEADERS,
        n === 4 ? END_HEADERS : 0,
        id,
        large.subarray(n * 16 * KIB, (n + 1) * 16 * KIB),
      ),
    )
  const unknown = requestHeaders('POST', '/no.Such/Check', { 'content-type': 'application/grpc' })
  let id = 1
  for (const [name, status, ...steps] of [
    ['gzip', 0, ...packed('gzip', gzipSync(NOTHING))],
    ['deflate', 0, ...packed('deflate', deflateSync(NOTHING))],
    [
      'padding',
      0,
      check(),
      (id) => frame(DATA, END_STREAM | PADDED, id, Buffer.of(2, 0, 0, 0, 0, 0, 9, 9)),
    ],
    ['an unknown method', 12, (id) => open(id, unknown)],
    ['no message', 12, check(), body()],
    ['two messages', 12, check(), body(prefixed(NOTHING), prefixed(NOTHING))],
    ['half a prefix', 3, check(), body(Buffer.of(0, 0))],
    ['half a message', 3, check(), body(prefixed(text(9)).subarray(0, 8))],
    ['a message over the limit', 8, check(), (id) => frame(DATA, 0, id, Buffer.of(0, 9, 0, 0, 0))],
    ['one that inflates beyond it', 8, ...packed('gzip', gzipSync(Buffer.alloc(MIB)))],
    ['damaged gzip', 3, ...packed('gzip', text(20))],
    ['an unknown compression', 12, ...packed('snappy', text(20))],
    ['a flag without a compression', 3, check(), body(prefixed(NOTHING, 1))],
    ['large metadata', 8, continued],
    ['a deadline', 4, check({ 'grpc-timeout': '50m' })],
    ['a stall', 14, check()],
  ]) {
    id += 2
    await raw.send(steps.flatMap((step) => step(id)))
    t.equal(await raw.status(id), status, name)
  }
  await raw.send(
    open(id + 2, requestHeaders('GET', '/')),
    frame(PING, 0, 0, Buffer.from('8 bytes!')),
  )
  t.match((await raw.first(HEADERS, id + 2)).payload.toString(), /415/)
  t.equal((await raw.first(PING, 0, 1)).payload.toString(), '8 bytes!')
  t.notOk(raw.frames.some(({ type }) => type === GOAWAY))
})

t.test('a breach of HTTP/2 ends the connection, and is logged and counted', async (t) => {
  const start = [PREFACE, frame(SETTINGS, 0, 0)]
  const unended = frame(HEADERS, 0, 1, callHeaders('Check'))
  const breaches = [
    [1, /does not speak HTTP\/2/, Buffer.from('GET / HTTP/1.1\r\n\r\n')],
    [1, /not SETTINGS/, PREFACE, frame(PING, 0, 0, Buffer.alloc(8))],
    [6, /wrong length/, ...start, frame(DATA, 0, 1, Buffer.alloc(MIB)).subarray(0, 99)],
    [6, /wrong length/, ...start, frame(PING, 0, 0, Buffer.alloc(7))],
    [1, /wrong stream id/, ...start, frame(DATA, 0, 0)],
    [1, /never opened/, ...start, frame(DATA, 0, 7)],
    [1, /even/, ...start, open(2, callHeaders('Check'))],
    [1, /cannot push/, ...start, frame(PUSH, 0, 1)],
    [1, /padding/, ...start, frame(HEADERS, PADDED, 1, Buffer.of(9))],
    [1, /interrupted/, ...start, unended, frame(DATA, 0, 1)],
    [11, /does not end/, ...start, unended, ...Array(1001).fill(frame(CONTINUATION, 0, 1))],
    [9, /names no field/, ...start, open(1, Buffer.of(0xbe))],
    [9, /Huffman/, ...start, open(1, Buffer.of(0x04, 0x81, 0xff))],
    [3, /over the limit/, ...start, frame(WINDOW, 0, 0, uint32(2 ** 31 - 1))],
    [1, /out of range/, ...start, setting(5, 100)],
    [0, /did not begin/, PREFACE],
  ]
  for (const [code, cause, ...opening] of breaches) {
    const raw = await connect(t, opening)
    const peer = `127.0.0.1:${raw.socket.localPort}`
    t.equal((await raw.first(GOAWAY)).payload.readUInt32BE(4), code, `${cause}`)
    await raw.closed
    const line = await eventually('it is logged', () =>
      server.logs().find((one) => one.peer === peer),
    )
    t.match(line, { level: 'warn', msg: 'ended a connection', protocol: 'grpc', cause })
  }
  t.equal(await server.metric('connections_ended_total', { protocol: 'grpc' }), breaches.length)
})

t.test(
  "it sends within the client's windows, and a blocked stream holds up no other",
  async (t) => {
    const bytes = randomBytes(200 * KIB)
    const request = readRequest(await server.upload(bytes))
    const raw = await connect(t, [PREFACE, setting(4, 1000)])
    const sentAre = async (id, length) => {
      await eventually(`${length} bytes are there`, () => raw.data(id).length >= length)
      await raw.roundTrip()
      t.equal(raw.data(id).length, length)
    }
    await raw.send(unary(1, 'Read', request), unary(3, 'Check', NOTHING))
    t.equal(await raw.status(3), 0)
    await sentAre(1, 1000)
    await raw.send(setting(4, 500), frame(WINDOW, 0, 1, uint32(600)))
    await sentAre(1, 1100)
    await raw.send(setting(4, MIB))
    await sentAre(1, 65_535 - raw.data(3).length)
    await raw.send(frame(WINDOW, 0, 0, uint32(MIB)))
    t.equal(await raw.status(1), 0)
    t.ok(valueAt(raw.data(1).subarray(5), 10).equals(bytes))
  },
)

t.test('a stream is reset for passing its window, or the limit on streams', async (t) => {
  const raw = await connect(t)
  const watches = Array.from({ length: 513 }, (_, n) => unary(2 * n + 1, 'Watch', NOTHING))
  await raw.send(watches)
  t.equal((await raw.first(RESET, 1025)).payload.readUInt32BE(), 7)
  t.equal(raw.frames.filter(({ type }) => type === RESET).length, 1)

  // Its window is held by the first upload, so nothing reads the second.
  const zstd = (window) => Buffer.from(`28b52ffd00${window}`, 'hex')
  const write = (id, window) => [
    open(id, callHeaders('Write')),
    frame(
      DATA,
      0,
      id,
      prefixed(
        message(
          [1, `uploads/${id}/compressed-blobs/zstd/${sha256('')}/${999 * MIB}`],
          [10, zstd(window)],
        ),
      ),
    ),
  ]
  const other = await connect(t)
  await other.send(write(1, '88'), write(3, '88'))
  await other.send(inFrames(3, Buffer.alloc(MIB)))
  t.equal((await other.first(RESET, 3)).payload.readUInt32BE(), 3)
})

t.test('a client that stops reading its socket is dropped', async (t) => {
  const blob = await server.upload(randomBytes(30 * MIB))
  const raw = await connect(t, [PREFACE, setting(4, 2 ** 30), frame(WINDOW, 0, 0, uint32(2 ** 30))])
  raw.socket.pause()
  const stalls = () => server.metric('connections_ended_total', { reason: 'stall' })
  const before = await stalls()
  await raw.send(unary(1, 'Read', readRequest(blob)))
  await eventually('it is counted', async () => (await stalls()) > before)
  t.equal(
    await eventually('it holds nothing', async () => (await server.metric('open_transfers')) === 0),
    true,
  )
})

t.test('a drain serves the calls on their way, and waits for a slow reader', async (t) => {
  const own = await startServer(t, { grpc: { listen: '127.0.0.1:0' } })
  const bytes = text(20 * KIB)
  await grpcClient(t, own.grpcUrl).write(
    writeRequests(`uploads/u/blobs/${sha256(bytes)}/${bytes.length}`, bytes),
  )
  const request = readRequest({ hash: sha256(bytes), sizeBytes: bytes.length })
  const raw = await connectRaw(t, own.grpcUrl, [
    PREFACE,
    setting(4, 100),
    unary(1, 'Read', request),
  ])
  await raw.first(DATA, 1)
  const closed = own.close()
  const { payload } = await raw.first(PING)
  await raw.send(unary(3, 'Check', NOTHING), frame(PING, 1, 0, payload), unary(5, 'Check', NOTHING))
  t.equal(await raw.status(3), 0)
  t.equal((await raw.first(RESET, 5)).payload.readUInt32BE(), 7)
  const lastIds = raw.frames.flatMap((one) =>
    one.type === GOAWAY ? one.payload.readUInt32BE() : [],
  )
  t.same(lastIds, [2 ** 31 - 1, 3])
  await setTimeout(1500) // The reader is slower than a closing connection lingers.
  await raw.send(frame(WINDOW, 0, 1, uint32(MIB)))
  t.equal(await raw.status(1), 0)
  await Promise.all([closed, raw.closed])
})

t.test('a drain keeps the end of an answer for a client that reads late', async (t) => {
  const own = await startServer(t, { grpc: { listen: '127.0.0.1:0' } })
  const blob = await own.upload(randomBytes(MIB))
  const wide = frame(WINDOW, 0, 0, uint32(2 ** 30))
  const raw = await connectRaw(t, own.grpcUrl, [
    PREFACE,
    setting(4, 9),
    wide,
    unary(1, 'Read', readRequest(blob)),
  ])
  await raw.first(DATA, 1)
  const closed = own.close()
  const { payload } = await raw.first(PING)
  raw.socket.pause()
  await raw.send(frame(PING, 1, 0, payload), setting(4, 2 ** 30))
  await setTimeout(2500) // The client reads nothing for that long.
  await raw.send(frame(WINDOW, 0, 0, uint32(1)))
  raw.socket.resume()
  t.equal(await raw.status(1), 0)
  await closed
})
