import type { EntryInfo } from '../../entries.js'
import type { PackedKey } from '../../key.js'
import type { RecordHeader } from '../../record.js'
import { type Layout, occupiedBytes } from './layout.js'

/** The offset of a record that is a blob file by itself. */
export const OWN_FILE = -1

/** A place is written once and never used again, so it also identifies a version of an entry. */
export interface Place {
  /** The number of the segment or blob file. */
  file: number
  offset: number
}

export interface IndexEntry extends Place, EntryInfo {
  recordBytes: number
  lastUsedMs: number
}

export function isSamePlace(a: Place, b: Place): boolean {
  return a.file === b.file && a.offset === b.offset
}

export function pathOf(layout: Layout, { file, offset }: Place): string {
  return offset === OWN_FILE ? layout.blob(file) : layout.segment(file)
}

export function diskBytesOf(entry: IndexEntry): number {
  return entry.offset === OWN_FILE ? occupiedBytes(entry.recordBytes) : entry.recordBytes
}

export function indexEntryOf(header: RecordHeader, place: Place, lastUsedMs: number): IndexEntry {
  const { recordBytes, logicalBytes, writtenMs, writer, attributes } = header
  const { file, offset } = place
  return { file, offset, recordBytes, logicalBytes, lastUsedMs, writtenMs, writer, attributes }
}

const WRITER_AT = 37

export function encodeIndexEntry(entry: IndexEntry): Buffer {
  const text = entry.writer + (entry.attributes ?? '')
  const bytes = Buffer.allocUnsafe(WRITER_AT + Buffer.byteLength(text))
  bytes.writeUIntLE(entry.file, 0, 6)
  bytes.writeInt32LE(entry.offset, 6)
  bytes.writeUIntLE(entry.recordBytes, 10, 6)
  bytes.writeUIntLE(entry.logicalBytes, 16, 6)
  bytes.writeDoubleLE(entry.lastUsedMs, 22)
  bytes.writeUIntLE(entry.writtenMs, 30, 6)
  bytes.writeUInt8(Buffer.byteLength(entry.writer), 36)
  bytes.write(text, WRITER_AT)
  return bytes
}

export function decodeIndexEntry(bytes: Buffer, length: number): IndexEntry {
  const writerEnd = WRITER_AT + bytes.readUInt8(36)
  return {
    file: bytes.readUIntLE(0, 6),
    offset: bytes.readInt32LE(6),
    recordBytes: bytes.readUIntLE(10, 6),
    logicalBytes: bytes.readUIntLE(16, 6),
    lastUsedMs: bytes.readDoubleLE(22),
    writtenMs: bytes.readUIntLE(30, 6),
    writer: bytes.toString('utf8', WRITER_AT, writerEnd),
    attributes: writerEnd < length ? bytes.toString('utf8', writerEnd, length) : undefined,
  }
}

/** A key with its new entry, or with null when it was removed. */
export type Change = [PackedKey, IndexEntry | null]
