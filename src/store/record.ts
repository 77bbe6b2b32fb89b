/**
 * The stored form of an entry: a header, then each zstd frame behind a prefix with its length and
 * checksum. Header and prefixes are zstd skippable frames, so `zstd -d` reads a record.
 * docs/internals/disk-store.md has the layout.
 */

import { crc32 } from 'node:zlib'
import type { Frame } from '../content/frame.js'
import { CacheError } from '../errors.js'
import { borrow } from '../runtime/buffers.js'
import { isSpliced } from './chunk-list.js'
import type { EntryInfo } from './entries.js'
import type { PackedKey } from './key.js'

export const HEADER_MAGIC = Buffer.from([0x5a, 0x2a, 0x4d, 0x18])
const PREFIX_MAGIC = 0x184d2a5b
/** A skippable frame's magic and length, which its length does not count. */
export const LEAD_BYTES = 8
/** The one byte that changes after a record is written, and that no checksum covers. */
export const STATE_AT = 8
const LIVE = 0xa5
export const DEAD = 0x00
const CHECKSUM_AT = 9
const CHECKED_FROM = 13
const FIXED_HEADER_BYTES = 38
export const MAX_HEADER_BYTES = 8192
export const PREFIX_BYTES = 20
/** Readers accept larger frames than FRAME_BYTES, so that it can change. */
export const MAX_FRAME_BYTES = 2 * 1024 * 1024

export type RecordIdentity = Pick<RecordHeader, 'key' | 'writer' | 'attributes'>

export interface RecordHeader extends EntryInfo {
  key: PackedKey
  zstdBytes: number
  frameCount: number
  isLive: boolean
  headerBytes: number
  recordBytes: number
}

export function infoOf({ logicalBytes, writer, writtenMs, attributes }: EntryInfo): EntryInfo {
  return { logicalBytes, writer, writtenMs, attributes }
}

export function corrupt(detail: string): CacheError {
  return new CacheError('corrupt', detail)
}

/**
 * A list of chunks has its checksum inverted. So a release that knows only format 1 takes it for
 * damaged, and cannot serve it as the blob: in a bucket, nothing else keeps such a release away.
 */
function headerChecksum(checked: Buffer, attributes: string | undefined, salt: number): number {
  const checksum = crc32(checked, salt)
  return isSpliced({ attributes }) ? ~checksum >>> 0 : checksum
}

/** Reads the header at the start of `bytes`. Returns undefined unless it is whole and intact. */
export function decodeHeader(bytes: Buffer, salt: number): RecordHeader | undefined {
  if (bytes.length < FIXED_HEADER_BYTES) return undefined
  if (bytes.readUInt32LE(0) !== HEADER_MAGIC.readUInt32LE(0)) return undefined
  const headerBytes = LEAD_BYTES + bytes.readUInt32LE(4)
  const writerAt = FIXED_HEADER_BYTES + bytes.readUInt16LE(35)
  const writerEnd = writerAt + bytes.readUInt8(37)
  if (writerEnd > headerBytes || headerBytes > bytes.length) return undefined
  const attributes =
    writerEnd < headerBytes ? bytes.toString('utf8', writerEnd, headerBytes) : undefined
  const checksum = headerChecksum(bytes.subarray(CHECKED_FROM, headerBytes), attributes, salt)
  if (checksum !== bytes.readUInt32LE(CHECKSUM_AT)) return undefined
  const zstdBytes = bytes.readUIntLE(19, 6)
  const frameCount = bytes.readUInt32LE(25)
  return {
    key: bytes.toString('latin1', FIXED_HEADER_BYTES, writerAt),
    writer: bytes.toString('utf8', writerAt, writerEnd),
    attributes,
    logicalBytes: bytes.readUIntLE(13, 6),
    writtenMs: bytes.readUIntLE(29, 6),
    zstdBytes,
    frameCount,
    isLive: bytes[STATE_AT] === LIVE,
    headerBytes,
    recordBytes: headerBytes + frameCount * PREFIX_BYTES + zstdBytes,
  }
}

/** Covers the key and the frame's place too, so that an intact frame in the wrong place fails. */
function frameChecksum(key: PackedKey, frame: Frame): number {
  return crc32(frame.zstd, (crc32(key) + frame.offset + frame.logicalBytes) % 2 ** 32)
}

export function encodePrefix(key: PackedKey, frame: Frame): Buffer {
  const prefix = Buffer.allocUnsafe(PREFIX_BYTES)
  prefix.writeUInt32LE(PREFIX_MAGIC, 0)
  prefix.writeUInt32LE(PREFIX_BYTES - LEAD_BYTES, 4)
  prefix.writeUInt32LE(frame.zstd.length, 8)
  prefix.writeUInt32LE(frame.logicalBytes, 12)
  prefix.writeUInt32LE(frameChecksum(key, frame), 16)
  return prefix
}

export interface FramePrefix {
  zstdBytes: number
  logicalBytes: number
  checksum: number
}

export function decodePrefix(bytes: Buffer): FramePrefix {
  if (bytes.length < PREFIX_BYTES) throw corrupt('the record is cut short')
  const zstdBytes = bytes.readUInt32LE(8)
  const isPrefix =
    bytes.readUInt32LE(0) === PREFIX_MAGIC && bytes.readUInt32LE(4) === PREFIX_BYTES - LEAD_BYTES
  if (!isPrefix || zstdBytes > MAX_FRAME_BYTES) throw corrupt('a frame prefix is damaged')
  return { zstdBytes, logicalBytes: bytes.readUInt32LE(12), checksum: bytes.readUInt32LE(16) }
}

export function checkedFrame(
  key: PackedKey,
  prefix: FramePrefix,
  zstd: Buffer,
  offset: number,
): Frame {
  const frame = { zstd, offset, logicalBytes: prefix.logicalBytes }
  if (zstd.length !== prefix.zstdBytes || frameChecksum(key, frame) !== prefix.checksum) {
    throw corrupt('a frame fails its checksum')
  }
  return frame
}

/** Adds up frames as they pass, for the header that is written after them. */
export class RecordBuilder {
  readonly #headerBytes: number
  readonly #sizes = { logicalBytes: 0, zstdBytes: 0, frameCount: 0 }
  /** The record's length so far, header included. */
  recordBytes: number

  constructor(private readonly identity: RecordIdentity) {
    const { key, writer, attributes = '' } = identity
    this.#headerBytes = FIXED_HEADER_BYTES + key.length + Buffer.byteLength(writer + attributes)
    this.recordBytes = this.#headerBytes
  }

  /** Returns the prefix that goes before the frame. */
  add(frame: Frame): Buffer {
    this.#sizes.logicalBytes += frame.logicalBytes
    this.#sizes.zstdBytes += frame.zstd.length
    this.#sizes.frameCount++
    this.recordBytes += PREFIX_BYTES + frame.zstd.length
    return encodePrefix(this.identity.key, frame)
  }

  /**
   * `salt` seeds the checksum. It is the store's own, so that a blob whose content looks like a
   * record cannot pass for one when a damaged segment is searched.
   */
  finish(salt: number): { header: RecordHeader; bytes: Buffer } {
    const { key, writer, attributes = '' } = this.identity
    const bytes = Buffer.allocUnsafe(this.#headerBytes)
    bytes.set(HEADER_MAGIC)
    bytes.writeUInt32LE(bytes.length - LEAD_BYTES, 4)
    bytes[STATE_AT] = LIVE
    bytes.writeUIntLE(this.#sizes.logicalBytes, 13, 6)
    bytes.writeUIntLE(this.#sizes.zstdBytes, 19, 6)
    bytes.writeUInt32LE(this.#sizes.frameCount, 25)
    bytes.writeUIntLE(Date.now(), 29, 6)
    bytes.writeUInt16LE(key.length, 35)
    bytes.write(key, FIXED_HEADER_BYTES, 'latin1')
    bytes.writeUInt8(Buffer.byteLength(writer), 37)
    bytes.write(writer + attributes, FIXED_HEADER_BYTES + key.length)
    bytes.writeUInt32LE(headerChecksum(bytes.subarray(CHECKED_FROM), attributes, salt), CHECKSUM_AT)
    return { header: decodeHeader(bytes, salt) as RecordHeader, bytes }
  }
}

/** A whole record of one frame, written now, in a borrowed buffer. */
export function encodeSmallRecord(
  identity: RecordIdentity,
  frame: Frame,
  salt: number,
): { header: RecordHeader; bytes: Buffer } {
  const builder = new RecordBuilder(identity)
  const prefix = builder.add(frame)
  const { header, bytes } = builder.finish(salt)
  const record = borrow(header.recordBytes)
  record.set(bytes)
  record.set(prefix, bytes.length)
  record.set(frame.zstd, bytes.length + PREFIX_BYTES)
  return { header, bytes: record }
}

/** The frame of a one-frame record that starts at the start of `bytes`. */
export function decodeOnlyFrame(bytes: Buffer, header: RecordHeader): Frame {
  const prefix = decodePrefix(bytes.subarray(header.headerBytes))
  const zstd = bytes.subarray(header.headerBytes + PREFIX_BYTES, header.recordBytes)
  return checkedFrame(header.key, prefix, zstd, 0)
}
