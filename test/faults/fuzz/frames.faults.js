import assert from 'node:assert/strict'
import fc from 'fast-check'
import { rawFrame } from '../../../dist/content/raw-frame.js'
import { decodeZstdStream } from '../../../dist/content/zstd/decode-stream.js'
import { readZstdHeader } from '../../../dist/content/zstd/header.js'
import { WasmDecoder } from '../../../dist/content/zstd/wasm-decoder.js'
import { zlibDecoder } from '../../../dist/content/zstd/zlib-decoder.js'
import { encodePrefix, RecordBuilder } from '../../../dist/store/record.js'
import { bufferSource, readFrames, readHeader } from '../../../dist/store/record-stream.js'
import { collect, inChunks } from '../../support/data.js'
import { edits, mutated, property } from '../../support/property.js'
import { codec } from '../../support/stores.js'

const uploads = [
  await codec.compress(Buffer.from('a build, '.repeat(400))),
  rawFrame(Buffer.from('raw')),
]

const IDENTITY = { key: '\x14\x00key', writer: 'ci' }
const contents = fc.array(fc.uint8Array({ minLength: 1, maxLength: 60 }).map(Buffer.from), {
  minLength: 1,
  maxLength: 5,
})

function recordOf(pieces) {
  const builder = new RecordBuilder(IDENTITY)
  let offset = 0
  const frames = pieces.map((plain) => {
    const frame = { zstd: rawFrame(plain), offset, logicalBytes: plain.length }
    offset += plain.length
    builder.add(frame)
    return frame
  })
  const parts = frames.flatMap((frame) => [encodePrefix(IDENTITY.key, frame), frame.zstd])
  return { frames, bytes: Buffer.concat([builder.finish(0).bytes, ...parts]) }
}

property(
  'a changed record yields its own frames in their places, up to the damage',
  [contents, edits, fc.nat(100)],
  async (pieces, changes, fromByte) => {
    const { frames, bytes } = recordOf(pieces)
    const expected = frames.filter(({ offset, logicalBytes }) => offset + logicalBytes > fromByte)
    const source = bufferSource(mutated(bytes, changes))
    const read = []
    try {
      for await (const frame of readFrames(source, await readHeader(source, 0), fromByte))
        read.push(frame)
      assert.equal(read.length, expected.length)
    } catch (error) {
      assert.equal(error.code, 'corrupt', error)
    }
    assert.deepEqual(read, expected.slice(0, read.length))
  },
  2000,
)

property(
  'a changed zstd upload decodes or is a bad request, however it is cut into chunks',
  [edits, fc.integer({ min: 1, max: 50 })],
  async (changes, chunkBytes) => {
    const bytes = mutated(Buffer.concat(uploads), changes)
    const outcomeOf = (size) =>
      collect(decodeZstdStream(inChunks(bytes, size))).catch((error) => error.code ?? error)
    for (const outcome of [await outcomeOf(1000), await outcomeOf(chunkBytes)]) {
      assert.ok(Buffer.isBuffer(outcome) || outcome === 'bad-request', outcome)
    }
  },
  500,
)

property(
  'any bytes after the zstd magic are a header, or the start of one',
  [fc.uint8Array({ maxLength: 16 })],
  (rest) => {
    const header = readZstdHeader(Buffer.concat([uploads[1].subarray(0, 4), rest]))
    assert.ok(header ? header.windowBytes >= 0 : rest.length < 14)
  },
  2000,
)

/** The content of each frame that ends, or nothing if the decoder refuses any of it. */
function framesBy(decoder, bytes, chunkBytes) {
  const frames = [[]]
  try {
    for (let at = 0, end = 0, isFull = false; at < bytes.length || isFull; ) {
      if (at === end && !isFull) end = Math.min(bytes.length, end + chunkBytes)
      const { consumed, plain, frameEnded } = decoder.step(bytes.subarray(at, end))
      at += consumed
      isFull = !frameEnded && plain.length === 128 * 1024
      frames.at(-1).push(plain)
      if (frameEnded) frames.push([])
    }
    return frames.slice(0, -1).map((parts) => Buffer.concat(parts))
  } catch (error) {
    assert.equal(error.code, 'bad-request', error)
    return []
  } finally {
    decoder.free()
  }
}

/** Repeated bytes that fill a step exactly, a skippable frame, and an empty one with a checksum. */
const ODD_FRAMES = [
  '28b52ffd00580200100003001000',
  '502a4d1802000000abcd',
  '28b52ffd240001000099e9d851',
]
const odd = fc.constantFrom(...uploads, ...ODD_FRAMES.map((hex) => Buffer.from(hex, 'hex')))

if (zlibDecoder()) {
  property(
    "Node's zstd and the WebAssembly one end frames in the same places",
    [fc.array(odd, { minLength: 1, maxLength: 5 }), fc.integer({ min: 1, max: 99 })],
    async (frames, chunkBytes) => {
      const bytes = Buffer.concat(frames)
      const expected = framesBy(new WasmDecoder(0), bytes, chunkBytes)
      assert.equal(expected.length, frames.length)
      assert.deepEqual(framesBy(zlibDecoder(), bytes, chunkBytes), expected)
    },
  )
}
