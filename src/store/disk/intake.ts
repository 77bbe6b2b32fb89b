import fs from 'node:fs/promises'
import type { Codec } from '../../content/codec.js'
import { type Frames, isOneFrame, SMALL_BYTES } from '../../content/frame.js'
import { recycle } from '../../content/frame-buffers.js'
import type { Pieces } from '../../content/pieces.js'
import { type EntryKey, type PackedKey, packKey } from '../key.js'
import type { WriteOptions } from '../store.js'
import type { Catalog } from './catalog.js'
import { diskError } from './disk-error.js'
import type { Folder } from './folder.js'
import type { HotEntries } from './hot-entries.js'
import { occupiedBytes } from './layout.js'
import type { Space } from './space.js'
import { writeUploadFile } from './upload-file.js'

/** What an entry needs beyond its key and content, in its record and in the index, generously. */
const ENTRY_OVERHEAD_BYTES = 512

/**
 * The main thread's part of a write: it reserves space, and hands a record or a file to the worker.
 */
export class Intake {
  #nextUpload = 0

  constructor(
    private readonly folder: Folder,
    private readonly space: Space,
    private readonly catalog: Catalog,
    private readonly hot: HotEntries,
    private readonly codec: Codec,
    /** Gives the time of use for a write of so many bytes. */
    private readonly stamp: (bytes: number) => number,
  ) {}

  async write(key: EntryKey, content: Pieces, options: WriteOptions): Promise<boolean> {
    // The worker compresses small content, which takes that work off the busiest thread.
    const smallBytes = Math.min(SMALL_BYTES, this.space.plan.maxRecordBytes)
    if (Buffer.isBuffer(content) && content.length <= smallBytes) {
      return await this.#append(packKey(key), content, undefined, options)
    }
    return await this.writeFrames(key, await this.codec.encode(content), options)
  }

  async writeFrames(key: EntryKey, frames: Frames, options: WriteOptions): Promise<boolean> {
    if (!isOneFrame(frames) || frames.zstd.length > this.space.plan.maxRecordBytes) {
      return await this.#writeFile(packKey(key), frames, options)
    }
    const isStored = await this.#append(packKey(key), frames.zstd, frames.logicalBytes, options)
    recycle(frames.zstd)
    return isStored
  }

  /** `payload` is a zstd frame of `logicalBytes`, or without that, plain content. */
  async #append(
    key: PackedKey,
    payload: Buffer,
    logicalBytes: number | undefined,
    { writer, attributes, ifAbsent = false }: WriteOptions,
  ): Promise<boolean> {
    const bytes = payload.length
    const reservation = { bytes: 0 }
    const waiting = this.space.reserve(
      reservation,
      bytes + 3 * (key.length + (attributes?.length ?? 0)) + ENTRY_OVERHEAD_BYTES,
    )
    if (waiting) await waiting
    try {
      const usedMs = this.stamp(bytes)
      const append = {
        op: 'append',
        key,
        writer,
        attributes,
        bytes,
        logicalBytes,
        usedMs,
        ifAbsent,
      } as const
      const isStored = await this.catalog.worker.ask(append, payload)
      // No two writes have the same stamp, so this is our record and not a later one of the key.
      const { hot } = this
      const entry =
        isStored && logicalBytes === undefined && hot.suits(bytes) && this.catalog.get(key)
      if (entry && entry.lastUsedMs === usedMs) {
        hot.keep(entry, 'plain', { bytes: payload, zstdBytes: 0, logicalBytes: bytes })
      }
      return isStored
    } finally {
      this.space.release(reservation)
    }
  }

  async #writeFile(
    key: PackedKey,
    frames: Frames,
    { writer, attributes, ifAbsent = false, isOpenEnded }: WriteOptions,
  ): Promise<boolean> {
    const { layout, salt } = this.folder
    const uploadPath = `${layout.incomingDir}/${this.#nextUpload++}.tmp`
    const reservation = { bytes: 0, isOpenEnded }
    const growTo = (fileBytes: number) =>
      this.space.reserve(
        reservation,
        occupiedBytes(fileBytes) + ENTRY_OVERHEAD_BYTES - reservation.bytes,
      )
    let isAdopted = false
    try {
      const header = await writeUploadFile(
        uploadPath,
        { key, writer, attributes },
        frames,
        salt,
        growTo,
      )
      const writing = { usedMs: this.stamp(header.recordBytes), ifAbsent }
      isAdopted = await this.catalog.worker.ask({ op: 'adopt', uploadPath, header, ...writing })
      return isAdopted
    } catch (error) {
      throw diskError(error)
    } finally {
      if (!isAdopted) await fs.unlink(uploadPath).catch(() => {}) // It may never have been made.
      this.space.release(reservation)
    }
  }
}
