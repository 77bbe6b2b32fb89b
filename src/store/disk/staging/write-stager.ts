import fs, { type FileHandle } from 'node:fs/promises'
import type { Codec } from '../../../content/codec.js'
import { type Frames, isOneFrame, SMALL_BYTES } from '../../../content/frame.js'
import type { Pieces } from '../../../content/pieces.js'
import { systemCode } from '../../../errors.js'
import { recycle } from '../../../runtime/buffers.js'
import type { WriteOptions } from '../../entries.js'
import { type EntryKey, type PackedKey, packKey } from '../../key.js'
import { isTwin } from '../../reader-share.js'
import { UploadInFlight } from '../../upload-in-flight.js'
import { lastWriter } from '../../writers.js'
import { diskError } from '../disk-error.js'
import type { Folder } from '../folder/folder.js'
import { occupiedBytes } from '../format/layout.js'
import type { RecordReader } from '../reader/record-reader.js'
import type { WriterSupervisor } from '../writer-supervisor.js'
import type { Reservation } from './space-limiter.js'
import type { SpaceLimiters } from './space-limiters.js'
import { UploadFiles } from './upload-file.js'

/** What an entry needs beyond its content, in its record and in the index, generously. */
function overheadOf(key: PackedKey, attributes = ''): number {
  return 3 * (key.length + attributes.length) + 512
}

/**
 * The serving thread's part of a write: it reserves space, and hands a record or a file to the writer.
 */
export class WriteStager {
  #nextUpload = 0
  readonly #files: UploadFiles

  constructor(
    private readonly folder: Folder,
    private readonly spaces: SpaceLimiters,
    private readonly supervisor: WriterSupervisor,
    private readonly records: RecordReader,
    private readonly codec: Codec,
    /** Gives the time of use for a write of so many bytes. */
    private readonly stamp: (key: PackedKey, bytes: number) => number,
  ) {
    this.#files = new UploadFiles(folder.salt, (path) => this.#create(path))
  }

  async write(key: EntryKey, content: Pieces, options: WriteOptions): Promise<boolean> {
    // The writer compresses small content, which takes that work off the busiest thread.
    const smallBytes = Math.min(SMALL_BYTES, this.#maxRecordBytes(key))
    if (Buffer.isBuffer(content) && content.length <= smallBytes) {
      return await this.#append(packKey(key), content, undefined, options)
    }
    return await this.writeFrames(key, await this.codec.encode(content), options)
  }

  async writeFrames(key: EntryKey, frames: Frames, options: WriteOptions): Promise<boolean> {
    if (!isOneFrame(frames) || frames.zstd.length > this.#maxRecordBytes(key)) {
      return await this.#writeFile(packKey(key), frames, options)
    }
    const isStored = await this.#append(packKey(key), frames.zstd, frames.logicalBytes, options)
    recycle(frames.zstd)
    return isStored
  }

  /** A reader's download never goes into a segment, where its dead bytes would take others' space. */
  #maxRecordBytes({ namespace }: EntryKey): number {
    return isTwin(namespace) ? -1 : this.spaces.plan.maxRecordBytes
  }

  /** `payload` is a zstd frame of `logicalBytes`, or without that, plain content. */
  async #append(
    key: PackedKey,
    payload: Buffer,
    logicalBytes: number | undefined,
    { writer, attributes, ifAbsent = false, replacing }: WriteOptions,
  ): Promise<boolean> {
    const bytes = payload.length
    const hold = this.spaces.holdFor(key, { writer: lastWriter(writer) })
    try {
      const waiting = hold.growTo(bytes + overheadOf(key, attributes))
      if (waiting) await waiting
      const usedMs = this.stamp(key, bytes)
      const append = {
        op: 'append',
        key,
        writer,
        attributes,
        bytes,
        logicalBytes,
        usedMs,
        ifAbsent,
        replacing,
      } as const
      const isStored = await this.supervisor.ask(append, payload)
      // No two writes have the same stamp, so this is our record and not a later one of the key.
      const { hot } = this.records
      const entry =
        isStored && logicalBytes === undefined && hot.suits(bytes) && this.supervisor.index.get(key)
      if (entry && entry.lastUsedMs === usedMs) {
        hot.keep(entry, 'plain', { bytes: payload, zstdBytes: 0, logicalBytes: bytes })
      }
      return isStored
    } finally {
      hold.release()
    }
  }

  async #create(uploadPath: string): Promise<FileHandle> {
    try {
      return await fs.open(uploadPath, 'wx+')
    } catch (error) {
      if (systemCode(error) !== 'ENOENT' && systemCode(error) !== 'EACCES') throw error
      await this.supervisor.ask({ op: 'look' })
      return await fs.open(uploadPath, 'wx+')
    }
  }

  async #writeFile(
    key: PackedKey,
    frames: Frames,
    { writer, attributes, ifAbsent = false, replacing, isOpenEnded, onReadBack }: WriteOptions,
  ): Promise<boolean> {
    const uploadPath = `${this.folder.layout.incomingDir}/${this.#nextUpload++}.tmp`
    const upload = new UploadInFlight(lastWriter(writer), (error) => hold.cancel(error))
    const hold: Reservation = this.spaces.holdFor(key, {
      writer: upload.writer,
      upload,
      isOpenEnded,
    })
    const growTo = (fileBytes: number) =>
      hold.growTo(occupiedBytes(fileBytes) + overheadOf(key, attributes))
    let isAdopted = false
    try {
      const header = await this.#files.write(
        uploadPath,
        { key, writer, attributes },
        upload.receive(frames),
        growTo,
        onReadBack,
      )
      const writing = { usedMs: this.stamp(key, header.recordBytes), ifAbsent, replacing }
      isAdopted = await this.supervisor.ask({ op: 'adopt', uploadPath, header, ...writing })
      return isAdopted
    } catch (error) {
      throw diskError(error)
    } finally {
      if (!isAdopted) await fs.unlink(uploadPath).catch(() => {}) // It may never have been made.
      hold.release()
    }
  }
}
