import { existsSync } from 'node:fs'
import fs from 'node:fs/promises'
import { LRUCache } from 'lru-cache'
import type { Codec } from '../../../content/codec.js'
import { eachFrame, type Frame } from '../../../content/frame.js'
import { isCacheError, systemCode } from '../../../errors.js'
import { recycle } from '../../../runtime/buffers.js'
import { type Entry, entryOf, type Form, PlainEntry, type StatOptions } from '../../entries.js'
import type { PackedKey } from '../../key.js'
import { corrupt, decodeHeader, decodeOnlyFrame, type RecordHeader } from '../../record.js'
import { readHeader } from '../../record-stream.js'
import { diskError } from '../disk-error.js'
import type { Folder } from '../folder/folder.js'
import { type IndexEntry, OWN_FILE, pathOf } from '../format/index-entry.js'
import { FileEntry } from './file-entry.js'
import { FileSource } from './file-source.js'
import { HotCache } from './hot-cache.js'
import { InlineReads } from './inline-reads.js'
import { SegmentReader } from './segment-reader.js'

/** It is awaited when a frame turns out damaged after the entry was opened. */
type OnDamage = (key: PackedKey, damaged: IndexEntry, detail: string) => Promise<unknown>

/** By the number of their file. */
type Headers = LRUCache<number, RecordHeader>
const PART_HEADERS = { max: 2000 }

/** Reads and checks the record that an index entry points at. Damage is a `corrupt` error. */
export class RecordReader {
  readonly segments: SegmentReader
  hot: HotCache
  readonly #inline = new InlineReads()
  /** Of blob files that are read as parts of a whole. If its frames are hot, such a file is not opened. */
  #partHeaders: Headers = new LRUCache(PART_HEADERS)

  constructor(
    private readonly folder: Pick<Folder, 'layout' | 'salt'>,
    private readonly codec: Codec,
    private readonly hotBytes: number,
  ) {
    this.segments = new SegmentReader(folder.layout, this.#inline)
    this.hot = new HotCache(hotBytes)
  }

  /** A record of a segment, if it is in memory in this form. */
  recall(indexed: IndexEntry, form: Form): Entry | undefined {
    const { offset, logicalBytes } = indexed
    const hot = offset !== OWN_FILE && this.hot.suits(logicalBytes) && this.hot.get(indexed, form)
    if (!hot) return undefined
    return form === 'plain'
      ? new PlainEntry(indexed, hot.bytes)
      : entryOf(indexed, { zstd: hot.bytes, offset: 0, logicalBytes })
  }

  /** Opens a record for a client, and keeps what it reads for the next. */
  async read(
    key: PackedKey,
    indexed: IndexEntry,
    form: Form,
    onDamage: OnDamage,
    wholeBytes?: number,
  ): Promise<Entry> {
    const hot = this.hot.suits(wholeBytes ?? indexed.logicalBytes) ? this.hot : undefined
    const headers = wholeBytes === undefined ? undefined : this.#partHeaders
    if (indexed.offset === OWN_FILE) return this.#openFile(key, indexed, hot, onDamage, headers)
    const frame = await this.#readFrame(key, indexed)
    const { zstd, logicalBytes } = frame
    const bytes = form === 'plain' ? await this.codec.decode(frame) : zstd
    hot?.keep(indexed, form, { bytes, zstdBytes: zstd.length, logicalBytes })
    if (form === 'zstd') return entryOf(indexed, frame)
    recycle(zstd)
    return new PlainEntry(indexed, bytes)
  }

  /** Opens a record as it is on disk. */
  async open(key: PackedKey, indexed: IndexEntry): Promise<Entry> {
    if (indexed.offset === OWN_FILE) return this.#openFile(key, indexed)
    return entryOf(indexed, await this.#readFrame(key, indexed))
  }

  spareMemory(isOn: boolean): void {
    this.hot.reset(Math.floor(this.hotBytes / (isOn ? 8 : 1)))
  }

  /** Before a new writer starts, which may give the places of removed records to others. */
  forgetPlaces(): void {
    const { maxBytes } = this.hot
    // Reads that are under way still have the old one, and must find and keep nothing in it.
    this.hot.reset(0)
    this.hot = new HotCache(maxBytes)
    this.#partHeaders = new LRUCache(PART_HEADERS)
    this.segments.closeAll()
  }

  /** Throws unless every frame passes its checksum. Without `verify`, a blob file's length will do. */
  check(key: PackedKey, indexed: IndexEntry, options?: StatOptions): Promise<void> {
    const isByLength = indexed.offset === OWN_FILE && !options?.verify
    return isByLength ? this.#checkLength(indexed) : this.#verify(key, indexed)
  }

  async #verify(key: PackedKey, indexed: IndexEntry): Promise<void> {
    // A segment that is held open can be read long after it was deleted.
    if (!existsSync(pathOf(this.folder.layout, indexed))) throw corrupt('its file is missing')
    const entry = await this.open(key, indexed)
    try {
      for await (const frame of eachFrame(entry.frames(0))) recycle(frame.zstd)
    } finally {
      entry.close()
    }
  }

  async #checkLength({ file, recordBytes }: IndexEntry): Promise<void> {
    const path = this.folder.layout.blob(file)
    let size: number
    try {
      size = this.#inline.tryLength(path) ?? (await fs.stat(path)).size
    } catch (error) {
      throw readError(error)
    }
    if (size !== recordBytes) throw corrupt('the blob file has the wrong length')
  }

  async #readFrame(key: PackedKey, indexed: IndexEntry): Promise<Frame> {
    try {
      const bytes = await this.segments.read(indexed, indexed.recordBytes)
      return decodeOnlyFrame(bytes, matching(decodeHeader(bytes, this.folder.salt), key, indexed))
    } catch (error) {
      throw readError(error)
    }
  }

  async #openFile(
    key: PackedKey,
    indexed: IndexEntry,
    hot?: HotCache,
    onDamage?: OnDamage,
    headers?: Headers,
  ): Promise<Entry> {
    const { layout, salt } = this.folder
    const failure = async (cause: unknown): Promise<Error> => {
      const error = readError(cause)
      if (isCacheError(error, 'corrupt')) await onDamage?.(key, indexed, error.message)
      return error
    }
    const source = new FileSource(layout.blob(indexed.file), indexed.recordBytes, this.#inline)
    try {
      const known = headers?.get(indexed.file)
      if (known) await source.skip(known.headerBytes)
      const header = matching(known ?? (await readHeader(source, salt)), key, indexed)
      if (!known) headers?.set(indexed.file, header)
      return new FileEntry(header, indexed.file, source, failure, this.codec, hot)
    } catch (error) {
      source.close()
      throw readError(error)
    }
  }
}

function matching(
  header: RecordHeader | undefined,
  key: PackedKey,
  indexed: IndexEntry,
): RecordHeader {
  if (!header) throw corrupt('the record header is damaged')
  if (!header.isLive) throw corrupt('the record is marked as removed')
  if (header.key !== key || header.recordBytes !== indexed.recordBytes) {
    throw corrupt('another record is in its place')
  }
  return header
}

function readError(error: unknown): Error {
  if (systemCode(error) === 'ENOENT') return corrupt('its file is missing')
  return systemCode(error) === 'EIO' ? corrupt('the disk cannot read it') : diskError(error)
}
