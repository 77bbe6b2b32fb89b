// The parsers of the gRPC port, against other implementations and against damage.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import http2 from 'node:http2'
import { Duplex } from 'node:stream'
import fc from 'fast-check'
import t from 'tap'
import { DigestList } from '../../../dist/content/digest-list.js'
import { decodePaced } from '../../../dist/content/message-slices.js'
import { checkedDigest } from '../../../dist/content/reapi.js'
import { BatchUpdateBlobsRequest, Digest } from '../../../dist/proto/generated/remote-execution.js'
import { decode } from '../../../dist/proto/message.js'
import { ResetFilter } from '../../../dist/server/http/reset-filter.js'
import { ByteQueue } from '../../../dist/server/http2/byte-queue.js'
import { FrameReader } from '../../../dist/server/http2/frame-reader.js'
import { ConnectionError } from '../../../dist/server/http2/protocol.js'
import { eventually, KIB, seeded, sha256 } from '../../support/data.js'
import { digestOf, grpcClient, writeRequests } from '../../support/grpc.js'
import { edits, mutated, property } from '../../support/property.js'
import { actionResult, digest, joined, message } from '../../support/protobuf.js'
import {
  CONTINUATION,
  callHeaders,
  cancel,
  connectRaw,
  DATA,
  END_HEADERS,
  END_STREAM,
  frame,
  HEADERS,
  open,
  PING,
  PREFACE,
  prefixed,
  SETTINGS,
  uint32,
  unary,
  WINDOW,
} from '../../support/raw-http2.js'
import { spawnServer } from '../../support/servers.js'

const cuts = fc.array(
  fc.oneof(fc.integer({ min: 1, max: 12 }), fc.integer({ min: 1, max: 40_000 })),
  { minLength: 1 },
)

function* cutUp(bytes, lengths) {
  for (let at = 0, n = 0; at < bytes.length; n++) {
    const length = lengths[n % lengths.length]
    yield Buffer.from(bytes.subarray(at, at + length))
    at += length
  }
}

/** What a FrameReader makes of some chunks, each of which is overwritten once it has been read. */
function eventsIn(chunks) {
  const events = []
  const copy = (value) => (Buffer.isBuffer(value) ? Buffer.from(value) : value)
  const listener = new Proxy(
    {},
    {
      get:
        (_, name) =>
        (...args) =>
          events.push([name, ...args.map(copy)]),
    },
  )
  const reader = new FrameReader(listener)
  try {
    for (const chunk of chunks) {
      reader.read(chunk)
      chunk.fill(0xee)
    }
  } catch (error) {
    assert.ok(error instanceof ConnectionError, error)
    events.push(['error', error.code])
  }
  return events
}

/** All that node:http2's client sends for these requests. */
async function sentFor(requests) {
  const sent = []
  const wire = new Duplex({
    read() {},
    write: (chunk, _, done) => done(null, sent.push(Buffer.from(chunk))),
  })
  const session = http2.connect('http://localhost', { createConnection: () => wire })
  if (session.connecting) await once(session, 'connect')
  for (const headers of requests) session.request(headers).on('error', () => {})
  const ends = () => eventsIn([Buffer.concat(sent)]).filter(([name]) => /Headers|error/.test(name))
  while (ends().length < requests.length && ends().at(-1)?.[0] !== 'error')
    await new Promise(setImmediate)
  session.destroy()
  return Buffer.concat(sent)
}

const REAL_HEADERS = await sentFor([{ 'x-a': 'some text' }, { 'x-a': 'some text', via: 'more' }])

const server = await spawnServer(t, { env: { ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0' } })

const visible = fc.integer({ min: 33, max: 255 }).filter((code) => code !== 127)
const value = fc.oneof(
  fc.constantFrom('a', 'application/grpc', 'gzip, deflate', 'b'.repeat(3000), 'Z~'.repeat(9000)),
  // Mostly short codes, so that the encoder chooses Huffman's.
  fc
    .array(visible, { maxLength: 4 })
    .map((codes) => `${String.fromCharCode(...codes)}${'e'.repeat(40)}`),
)
const names = ['accept-encoding', 'authorization', 'via', 'x-a', 'x-b', 'www-authenticate']
const requests = fc.array(fc.dictionary(fc.constantFrom(...names), value, { maxKeys: 3 }), {
  minLength: 1,
  maxLength: 12,
})

property(
  "headers are read as nghttp2's encoder meant them, however they are cut up",
  [requests, cuts],
  async (all, lengths) => {
    const read = eventsIn(cutUp(await sentFor(all), lengths)).filter(
      ([name]) => name === 'onHeaders',
    )
    const found = read.map(([, , headers]) => [...headers].filter(([name]) => name[0] !== ':'))
    assert.deepEqual(found, all.map(Object.entries))
  },
  150,
)

const blob = seeded('blob', 300)
const resource = `blobs/${sha256(blob)}/${blob.length}`
const asked = [2, digest(digestOf(blob))]
const SESSION = Buffer.concat([
  frame(SETTINGS, 0, 0, Buffer.from('000100000000000400010000', 'hex')),
  open(1, callHeaders('Write', { 'grpc-timeout': '9S' })),
  ...writeRequests(`uploads/u/${resource}`, blob, 200).map((one, n) =>
    frame(DATA, n, 1, prefixed(one)),
  ),
  unary(3, 'Read', message([1, resource], [2, 5])),
  frame(HEADERS, 0, 5, callHeaders('FindMissingBlobs').subarray(0, 20)),
  frame(CONTINUATION, END_HEADERS, 5, callHeaders('FindMissingBlobs').subarray(20)),
  frame(DATA, END_STREAM, 5, prefixed(message(asked, asked))),
  unary(
    7,
    'UpdateActionResult',
    message(asked, [3, actionResult({ trees: { a: digestOf(blob) } })]),
  ),
  unary(9, 'GetActionResult', message(asked, [3, 1], [5, 'a'])),
  unary(11, 'BatchUpdateBlobs', message([2, message([1, asked[1]], [2, 'x'], [3, 1])])),
  unary(13, 'BatchReadBlobs', message(asked, [3, 1])),
  unary(15, 'GetTree', message(asked)),
  unary(17, 'Watch', message()),
  frame(WINDOW, 0, 17, uint32(9)),
  cancel(17),
  frame(PING, 0, 0, Buffer.alloc(8)),
])
const swaps = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 3 })
const damaged = (bytes) =>
  fc.oneof(
    edits.map((changes) => mutated(bytes, changes)),
    swaps.map((all) =>
      all.reduce(
        (copy, [at, byte]) => copy.fill(byte, at % copy.length, (at % copy.length) + 1),
        Buffer.from(bytes),
      ),
    ),
  )

property(
  'damaged frames give the same events or error, however they are cut up',
  [fc.oneof(damaged(Buffer.concat([PREFACE, SESSION])), damaged(REAL_HEADERS)), cuts],
  (bytes, lengths) =>
    assert.deepEqual(eventsIn(cutUp(bytes, lengths)), eventsIn([Buffer.from(bytes)])),
  2000,
)

property(
  'a server takes a damaged session without a fault of its own',
  [damaged(SESSION)],
  async (bytes) => {
    const raw = await connectRaw({ teardown() {} }, server.grpcUrl, [PREFACE, bytes])
    await Promise.race([raw.closed, once(raw.socket, 'data').catch(() => {})])
    raw.socket.end()
    await raw.closed
  },
  600,
)

t.test('after which it holds nothing, and serves right bytes', async (t) => {
  t.same(
    server.logs().filter(({ level, reason }) => level === 'error' || reason === 'error'),
    [],
  )
  t.ok(await server.metric('connections_ended_total', { reason: 'protocol' }))
  await eventually('no transfer is open', async () => (await server.metric('open_transfers')) === 0)
  t.same(await grpcClient(t, server.grpcUrl).read(resource), blob)
})

property(
  'a reset filter takes out resets, and nothing else',
  [cuts],
  async (lengths) => {
    const socket = new Duplex({ read() {}, write() {} })
    const resets = []
    const filter = new ResetFilter(socket, { onReset: (id) => resets.push(id) })
    const lookalike = frame(DATA, 0, 1, cancel(5))
    for (const chunk of cutUp(
      Buffer.concat([PREFACE, cancel(1), lookalike, SESSION, cancel(3)]),
      lengths,
    ))
      socket.push(chunk)
    const passed = []
    filter.on('data', (chunk) => passed.push(chunk))
    await new Promise(setImmediate)
    socket.push(null)
    await once(filter, 'close')
    const kept = Buffer.from(SESSION.toString('hex').replace(cancel(17).toString('hex'), ''), 'hex')
    assert.deepEqual(
      [Buffer.concat(passed), resets],
      [Buffer.concat([PREFACE, lookalike, kept]), [1, 17, 3]],
    )
  },
  50,
)

const SOURCE = seeded('source', 2000 * KIB)
const amount = fc.oneof(fc.nat(9), fc.nat(20 * KIB), fc.nat(150 * KIB))
property(
  'a byte queue gives back what it was given, whatever arrives meanwhile',
  [fc.array(fc.tuple(amount, amount), { maxLength: 12 })],
  (steps) => {
    const queue = new ByteQueue()
    let [pushed, taken] = [0, 0]
    let last = { bytes: Buffer.alloc(0), at: 0 }
    for (const [more, wanted] of steps) {
      queue.push(SOURCE.subarray(pushed, pushed + more))
      pushed += more
      assert.ok(last.bytes.equals(SOURCE.subarray(last.at, taken)))
      last = { bytes: queue.take(Math.min(wanted, pushed - taken)), at: taken }
      taken += Math.min(wanted, pushed - taken)
      assert.equal(queue.length, pushed - taken)
    }
    assert.ok(last.bytes.equals(SOURCE.subarray(last.at, taken)))
    queue.clear()
  },
)

const BATCH = joined([
  [1, 'first'],
  ...Array.from({ length: 900 }, (_, n) => [
    2,
    message([1, digest(digestOf(seeded(n, 1)))], [2, seeded(n, n === 500 ? 70 * KIB : 3)]),
  ]),
  [9, seeded('unknown', 40 * KIB)],
  [1, 'läst'],
  [5, 9],
])
const outcomeOf = async (read) => {
  try {
    return await read()
  } catch {
    return 'refused'
  }
}
property(
  'a large message decodes in slices as it does at once, or is refused',
  [damaged(BATCH)],
  async (bytes) => {
    const whole = await outcomeOf(() => decode(BatchUpdateBlobsRequest, bytes))
    const sliced = await decodePaced(BatchUpdateBlobsRequest, bytes).catch((error) => {
      assert.match(error.code, /bad-request|too-large/)
      assert.ok(!bytes.equals(BATCH))
    })
    if (sliced) assert.deepEqual(sliced, whole)
  },
  60,
)

const digests = fc.tuple(fc.string(), fc.oneof(fc.nat(200), fc.maxSafeNat()), edits)
property(
  'a list of digests reads each as the general decoder does',
  [digests],
  async ([seed, sizeBytes, changes]) => {
    const bytes = mutated(digest({ hash: sha256(seed), sizeBytes }), changes.slice(2))
    assert.deepEqual(
      await outcomeOf(() => new DigestList([bytes]).at(0)),
      await outcomeOf(() => checkedDigest(decode(Digest, bytes))),
    )
  },
  3000,
)
