import { CacheError } from '../../errors.js'
import { ZSTD_MAGIC } from '../frame.js'

export interface ZstdHeader {
  /** The history that a decoder must keep in memory. */
  windowBytes: number
  /** The uncompressed length, where the frame declares it. */
  contentBytes?: number
}

const SKIPPABLE_MAGIC = 0x184d2a50
const WINDOW_AT = 5
/** The descriptor of 128 KiB. A smaller window would also limit the frame's blocks. */
const BLOCK_WINDOW = 7 << 3
const DICTIONARY_ID_BYTES = [0, 1, 2, 4]

/** Reads a frame header (RFC 8878, 3.1.1.1). Returns undefined when `bytes` ends inside it. */
export function readZstdHeader(bytes: Buffer): ZstdHeader | undefined {
  if (bytes.length < 5) return undefined
  const magic = bytes.readUInt32LE(0)
  if (magic >>> 4 === SKIPPABLE_MAGIC >>> 4) return { windowBytes: 0 }
  if (magic !== ZSTD_MAGIC) throw new CacheError('bad-request', 'the body is not zstd data')

  const { isSingleSegment, sizeAt, headerBytes } = layoutOf(bytes.readUInt8(4))
  if (bytes.length < headerBytes) return undefined

  const contentBytes = readContentSize(bytes.subarray(sizeAt, headerBytes))
  if (isSingleSegment) return { windowBytes: contentBytes ?? 0, contentBytes }
  const declaredWindow = windowBytesOf(bytes.readUInt8(WINDOW_AT))
  return { windowBytes: Math.min(declaredWindow, contentBytes ?? Infinity), contentBytes }
}

/** Where a header with this descriptor has its content size, which is its last field. */
export function layoutOf(descriptor: number) {
  const isSingleSegment = (descriptor & 0x20) !== 0
  const sizeFlag = descriptor >> 6
  const sizeBytes = sizeFlag === 0 ? Number(isSingleSegment) : 1 << sizeFlag
  const sizeAt = (isSingleSegment ? 5 : 6) + (DICTIONARY_ID_BYTES[descriptor & 3] ?? 0)
  return { isSingleSegment, sizeAt, headerBytes: sizeAt + sizeBytes }
}

/**
 * A compressor that is not told its input's size asks for its whole window. No content needs more
 * than its own length, so this gives the start of the frame with a window that just holds it.
 */
export function narrowed(
  frame: Buffer,
  header: ZstdHeader,
  maxContentBytes = Infinity,
): { start: Buffer; windowBytes: number } | undefined {
  if (header.contentBytes !== undefined || header.windowBytes <= maxContentBytes) return undefined
  let descriptor = BLOCK_WINDOW
  while (windowBytesOf(descriptor) < maxContentBytes) descriptor++
  const windowBytes = windowBytesOf(descriptor)
  if (windowBytes >= header.windowBytes) return undefined
  return { start: Buffer.of(...frame.subarray(0, WINDOW_AT), descriptor), windowBytes }
}

function windowBytesOf(descriptor: number): number {
  return 2 ** (10 + (descriptor >> 3)) * (1 + (descriptor & 7) / 8)
}

function readContentSize(field: Buffer): number | undefined {
  if (field.length === 0) return undefined
  if (field.length === 8) return Number(field.readBigUInt64LE())
  return field.readUIntLE(0, field.length) + (field.length === 2 ? 256 : 0)
}
