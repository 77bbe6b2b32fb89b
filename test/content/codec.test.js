import { randomBytes } from 'node:crypto'
import t from 'tap'
import { portableBlake3 } from '../../dist/content/blake3.js'
import { Codec } from '../../dist/content/codec.js'
import { createHasher, hashOf, isEmptyHash } from '../../dist/content/digest.js'
import { FRAME_BYTES } from '../../dist/content/frame.js'
import { piecesOf } from '../../dist/content/pieces.js'
import { portableEngine } from '../../dist/content/zstd/portable-engine.js'
import { text } from '../support/data.js'
import { codec } from '../support/stores.js'

const engine = await portableEngine()

t.test('the portable and the fastest codec read each other', async (t) => {
  const portable = new Codec(engine)
  for (const size of [0, 300, 5000, 100_000, FRAME_BYTES]) {
    const plain = text(size)
    t.ok((await portable.decode(await codec.encode(plain))).equals(plain))
    t.ok((await codec.decode(await portable.encode(plain))).equals(plain))
  }
})

t.test('a frame of another length than expected fails, and the next one works', async (t) => {
  for (const size of [5000, 100_000]) {
    const frame = await codec.encode(text(size))
    await t.rejects(codec.decode({ ...frame, logicalBytes: size - 100 }))
    await t.rejects(codec.decode({ ...frame, zstd: randomBytes(100) }))
    t.equal((await codec.decode(frame)).length, size)
  }
})

t.test('a frame that is cut short does not spoil the next one', async (t) => {
  for (const size of [5000, 100_000, FRAME_BYTES]) {
    const plain = text(size)
    const frame = await codec.encode(plain)
    await t.rejects(codec.decode({ ...frame, zstd: frame.zstd.subarray(0, -9) }))
    t.ok((await codec.decode(frame)).equals(plain))
  }
})

t.test('noise is rarely offered to the compressor, and text after it is again', async (t) => {
  let calls = 0
  const counting = new Codec({ compress: (plain) => ++calls && engine.compress(plain) })
  const content = Buffer.concat([randomBytes(60 * FRAME_BYTES), text(30 * FRAME_BYTES)])
  let last
  for await (const frame of await counting.encode(await piecesOf(content))) {
    if (frame.offset === 55 * FRAME_BYTES) t.ok(calls < 25, `${calls} calls`)
    last = frame
  }
  t.ok(last.zstd.length < FRAME_BYTES * 0.6)
})

t.test('text without repeats is compressed at either setting', async (t) => {
  for (const compression of ['fast', 'compact']) {
    const set = await Codec.create(compression)
    for (const size of [4000, FRAME_BYTES])
      t.ok((await set.compress(text(size))).length < size * 0.6)
  }
})

t.test('both BLAKE3 implementations give the published hash', async (t) => {
  for (const hasher of [createHasher('blake3'), portableBlake3()]) {
    hasher.update(Buffer.from('a'))
    hasher.update(Buffer.from('bc'))
    t.equal(hasher.finish(), '6437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d85')
  }
  t.ok(['blake3', 'sha256'].every((name) => isEmptyHash(hashOf(name, Buffer.alloc(0)))))
})
