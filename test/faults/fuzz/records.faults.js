import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { rawFrame } from '../../../dist/content/raw-frame.js'
import { decodeIndexEntry, encodeIndexEntry } from '../../../dist/store/disk/format/index-entry.js'
import { scanSegment } from '../../../dist/store/disk/format/segment-scan.js'
import { HotCache } from '../../../dist/store/disk/reader/hot-cache.js'
import { KINDS, packKey, unpackKey } from '../../../dist/store/key.js'
import { decodeHeader, decodeOnlyFrame, encodeSmallRecord } from '../../../dist/store/record.js'
import { cases, seeded, sha256, tempDir, writeFiles } from '../../support/data.js'
import { property } from '../../support/property.js'

const SALT = 12_345
const words = fc.string({ unit: 'binary', maxLength: 40 })
const bytes = fc.uint8Array({ maxLength: 300 }).map(Buffer.from)
const key = fc.record(
  { kind: fc.constantFrom(...KINDS), namespace: words, name: fc.oneof(words, words.map(sha256)) },
  { noNullPrototype: true },
)

function recordOf(key, writer, plain) {
  const frame = { zstd: rawFrame(plain), offset: 0, logicalBytes: plain.length }
  return encodeSmallRecord({ key: packKey(key), writer }, frame, SALT).bytes
}
const record = fc.tuple(key, words, bytes).map((parts) => recordOf(...parts))

/** The frame of a record that a reader would accept. */
function accepted(bytes) {
  const header = decodeHeader(bytes, SALT)
  try {
    return header?.isLive ? decodeOnlyFrame(bytes, header) : undefined
  } catch (error) {
    assert.equal(error.code, 'corrupt')
  }
}

property('a key survives packing', [key], (key) => assert.deepEqual(unpackKey(packKey(key)), key))

property('a record gives back what went in', [key, words, bytes], (key, writer, plain) => {
  const bytes = recordOf(key, writer, plain)
  const header = decodeHeader(bytes, SALT)
  assert.deepEqual([unpackKey(header.key), header.writer], [key, writer])
  assert.equal(header.recordBytes, bytes.length)
  assert.deepEqual(accepted(bytes).zstd, rawFrame(plain))
})

property(
  'a record with any bit flipped is refused',
  [record, fc.nat()],
  (record, bit) => {
    const damaged = Buffer.from(record)
    damaged[(bit >> 3) % damaged.length] ^= 1 << (bit & 7)
    assert.equal(accepted(damaged), undefined)
  },
  3000,
)

property('a record cut anywhere is refused', [record, fc.nat()], (record, length) => {
  assert.equal(accepted(record.subarray(0, length % record.length)), undefined)
})

const scanned = (dir) =>
  Array.from(scanSegment(`${dir}/segment`, SALT), ({ bytes }) => Buffer.from(bytes))

const dir = tempDir()
const junk = fc.oneof(
  bytes,
  record.map((whole) => whole.subarray(0, whole.length - 15)),
)
property(
  'a scan finds every intact record among junk',
  [fc.array(fc.tuple(junk, record))],
  (runs) => {
    writeFiles(dir, { segment: Buffer.concat(runs.flat()) })
    assert.deepEqual(
      scanned(dir),
      runs.map(([, intact]) => intact),
    )
  },
)

t.test('a scan finds the records that straddle its reads', async (t) => {
  const key = { kind: 'cas', namespace: '', name: 'x' }
  const records = Array.from({ length: 50 }, (_, n) => recordOf(key, '', seeded(n, 200_001)))
  const segment = Buffer.concat([...records.slice(0, 25), seeded(0, 5e6), ...records.slice(25)])
  t.ok(Buffer.concat(scanned(writeFiles(dir, { segment }))).equals(Buffer.concat(records)))
})

const uint48 = fc.integer({ min: 0, max: 2 ** 48 - 1 })
const indexEntry = fc.record(
  {
    ...{ file: uint48, offset: fc.integer({ min: -1 }), recordBytes: uint48, logicalBytes: uint48 },
    ...{ lastUsedMs: fc.double({ noNaN: true }), writtenMs: uint48, writer: words },
    attributes: fc.option(fc.json({ maxDepth: 1 }), { nil: undefined }),
  },
  { noNullPrototype: true },
)
property('an index entry survives encoding', [indexEntry], (entry) => {
  const bytes = encodeIndexEntry(entry)
  assert.deepEqual(decodeIndexEntry(bytes, bytes.length), entry)
})

t.test('the hot ring gives the right bytes or none, however it wraps', async (t) => {
  const hot = new HotCache(20_000)
  const found = { hit: 0, miss: 0, wrong: 0 }
  for (const n of fc.sample(fc.nat(60), cases(5000))) {
    const [place, plain] = [
      { file: (n >> 1) % 3, offset: Math.floor(n / 6) - 5 },
      seeded(n, n * 23),
    ]
    const form = n % 2 ? 'plain' : 'zstd'
    const kept = hot.get(place, form)?.bytes
    found[kept ? (kept.equals(plain) ? 'hit' : 'wrong') : 'miss']++
    if (!kept) hot.keep(place, form, { bytes: plain, zstdBytes: n * 23, logicalBytes: n * 23 })
  }
  t.ok(found.hit > 500 && found.miss > 500)
  t.equal(found.wrong, 0)
})
