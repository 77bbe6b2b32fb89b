import assert from 'node:assert/strict'
import { setImmediate } from 'node:timers/promises'
import { gzipSync } from 'node:zlib'
import fc from 'fast-check'
import t from 'tap'
import { MemoryBudget } from '../../dist/cache/memory-budget.js'
import { FRAME_BYTES } from '../../dist/content/frame.js'
import { rawFrame } from '../../dist/content/raw-frame.js'
import { readContent } from '../../dist/content/upload.js'
import { decodeZstdStream } from '../../dist/content/zstd/decode-stream.js'
import { readZstdHeader } from '../../dist/content/zstd/header.js'
import { collect, inChunks, MIB, seeded, text } from '../support/data.js'
import { property } from '../support/property.js'
import { codec } from '../support/stores.js'

const LIMIT = { bytes: 4 * MIB, description: 'the limit' }
const zstdOf = async (plain) => Buffer.from(await codec.compress(plain))
const read = async (wire, encoding, { chunkBytes = 65_536, declaredBytes } = {}) =>
  collect(await readContent({ chunks: inChunks(wire, chunkBytes), encoding, declaredBytes }, LIMIT))

const part = fc.oneof(fc.nat(400), fc.nat(FRAME_BYTES)).map((n) => Buffer.alloc(n, seeded(n, 99)))
const SKIPPABLE = Buffer.from('502a4d1802000000abcd', 'hex')

property(
  'any run of frames or members decodes, however it is chunked',
  [fc.array(part, { minLength: 1, maxLength: 4 }), fc.integer({ min: 1, max: 3000 })],
  async (parts, chunkBytes) => {
    const frames = await Promise.all(parts.map(zstdOf))
    const wires = {
      identity: Buffer.concat(parts),
      gzip: Buffer.concat(parts.map((one) => gzipSync(one))),
      zstd: Buffer.concat(frames.flatMap((frame) => [SKIPPABLE, frame])),
    }
    for (const [encoding, wire] of Object.entries(wires)) {
      const plain = await read(wire, encoding, { chunkBytes: chunkBytes + (wire.length >> 9) })
      assert.ok(plain.equals(wires.identity), encoding)
    }
  },
  60,
)

const plain = text(3000)
const wires = { zstd: await zstdOf(plain), gzip: gzipSync(plain) }
const encoding = fc.constantFrom('zstd', 'gzip')

property('compressed data that is cut short is refused', [encoding, fc.nat()], (encoding, n) => {
  const cut = wires[encoding].subarray(0, 1 + (n % (wires[encoding].length - 1)))
  return assert.rejects(read(cut, encoding), { code: 'bad-request' })
})

property(
  'damaged data ends in content or a client error',
  [encoding, fc.oneof(fc.nat(20), fc.nat(1400)), fc.nat(255)],
  async (encoding, at, value) => {
    const damaged = Buffer.from(wires[encoding]).fill(value, at, at + 1)
    const outcome = await read(damaged, encoding).catch((error) => error.code)
    assert.ok(Buffer.isBuffer(outcome) || ['bad-request', 'too-large'].includes(outcome))
  },
)

property(
  'a frame header gives its length once it is whole',
  [part, fc.nat(12)],
  (plain, length) => {
    const header = readZstdHeader(rawFrame(plain).subarray(0, length))
    assert.equal(header?.contentBytes, length < 9 ? undefined : plain.length)
  },
)

t.test('content is refused as soon as it passes the limit', async (t) => {
  const zeros = Buffer.alloc(FRAME_BYTES)
  for (const [encoding, chunk] of [
    ['identity', zeros],
    ['gzip', gzipSync(zeros)],
    ['zstd', await zstdOf(zeros)],
    ['zstd', Buffer.concat([Buffer.from('502a4d1800000400', 'hex'), zeros])],
  ]) {
    async function* endless() {
      for (;;) yield chunk
    }
    const content = readContent({ chunks: endless(), encoding }, LIMIT).then(collect)
    await t.rejects(content, { code: 'too-large', message: 'larger than the limit' }, encoding)
  }
})

t.test('a frame is refused by its header alone', async (t) => {
  await t.rejects(read(Buffer.from('28b52ffda0ffffff7f', 'hex'), 'zstd'), { code: 'too-large' })
  await t.rejects(read(Buffer.from('28b52ffd0088', 'hex'), 'zstd'), /window is over 8 MiB/)
})

t.test('content must have its declared length', async (t) => {
  t.ok((await read(wires.zstd, 'zstd', { declaredBytes: 3000 })).equals(plain))
  await t.rejects(read(wires.zstd, 'zstd', { declaredBytes: 2999 }), /declared, and more came/)
  await t.rejects(read(wires.zstd, 'zstd', { declaredBytes: 3001 }), /declared, and 3000 came/)
})

t.test('a frame must have the checksum and the length that it gives', async (t) => {
  const hello = (length, checksum) =>
    Buffer.from(`28b52ffd24${length}29000068656c6c6f${checksum}`, 'hex')
  t.equal(String(await read(hello('05', 'a36d9f88'), 'zstd')), 'hello')
  for (const frame of [hello('05', 'a36d9f89'), hello('04', 'a36d9f88'), hello('06', 'a36d9f88')]) {
    await t.rejects(read(frame, 'zstd'), { code: 'bad-request', message: /damaged/ })
  }
})

t.test('what follows a frame is checked like the first', async (t) => {
  const after = (hex) => read(Buffer.concat([wires.zstd, Buffer.from(hex, 'hex')]), 'zstd')
  await t.rejects(after('28b52ffd0088010000'), /window is over 8 MiB/)
  await t.rejects(after('0102030405'), /not zstd data/)
  for (const digit of '0123456789abcdef')
    t.ok((await after(`5${digit}2a4d1800000000`)).equals(plain))
})

/** The start of a frame with this window descriptor, then so many blocks of 128 KiB of zeros. */
const openFrame = (descriptor, blocks) =>
  Buffer.from(`28b52ffd00${descriptor}${'02001000'.repeat(blocks)}`, 'hex')
const [WINDOW_8_MIB, WINDOW_128_MIB] = ['68', '88']

t.test('a zstd upload waits for room for its window, and can leave meanwhile', async (t) => {
  const memory = new MemoryBudget()
  const client = memory.open()
  const open = (room = client.beside()) =>
    decodeZstdStream(inChunks(openFrame(WINDOW_8_MIB, 66), MIB), { room })
  const holders = Array.from({ length: 22 }, () => open())
  for (const stream of holders) await stream.next()
  const leaving = client.beside()
  const left = open(leaving).next()
  const waiter = open()
  const first = waiter.next()
  const small = { declaredBytes: 3000, room: client.beside() }
  t.ok(
    (await collect(decodeZstdStream(inChunks(wires.zstd, MIB), small))).equals(plain),
    'a small one passes',
  )
  t.equal(await Promise.race([first, setImmediate('waits')]), 'waits')
  leaving.interrupt(new Error('gone'))
  await t.rejects(left, /gone/)
  await holders.pop().return()
  t.equal((await first).value.length, 128 * 1024)
  for (const stream of [waiter, ...holders]) await stream.return()
})

t.test('a window takes no more room than the declared content', async (t) => {
  const options = { maxWindowBytes: 128 * MIB, declaredBytes: MIB, room: new MemoryBudget().open() }
  const wire = Buffer.concat([openFrame(WINDOW_128_MIB, 8), Buffer.from('010000', 'hex')])
  const streams = Array.from({ length: 100 }, () => decodeZstdStream(inChunks(wire, 7), options))
  for (const stream of streams) await stream.next()
  const lengths = await Promise.all(streams.map(async (rest) => (await collect(rest)).length))
  t.same(new Set(lengths), new Set([MIB - 128 * 1024]))
})
