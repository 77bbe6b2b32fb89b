import fs from 'node:fs'
import { promisify } from 'node:util'
import { CacheError } from '../../../errors.js'
import { borrow } from '../../../runtime/buffers.js'
import { PREFIX_BYTES } from '../../record.js'
import type { ByteSource } from '../../record-stream.js'
import type { InlineReads } from './inline-reads.js'

const [open, read] = [promisify(fs.open), promisify(fs.read)]

/** Enough for a record's header and first prefix. */
const FIRST_READ_BYTES = 1024
/** The last close of an evicted file frees its blocks, which takes long for a larger one. */
const MAX_INLINE_CLOSE_BYTES = 4 * 1024 * 1024

/**
 * Reads a blob file with one call per frame: each read also brings the next frame's prefix. The
 * first read opens the file.
 */
export class FileSource implements ByteSource {
  #fd: number | undefined
  #position = 0
  #ahead: Buffer = Buffer.alloc(0)
  #isClosed = false
  /** The last read that went to the pool. The descriptor must not pass to another file under it. */
  #reading: Promise<number> | undefined

  constructor(
    private readonly file: string,
    private readonly fileBytes: number,
    private readonly inline: InlineReads,
  ) {}

  async take(bytes: number): Promise<Buffer> {
    if (this.#ahead.length < bytes) {
      const length = this.#position === 0 ? FIRST_READ_BYTES : bytes + PREFIX_BYTES
      const buffer = borrow(Math.max(length, bytes))
      const reading = this.#read(buffer)
      this.#ahead = buffer.subarray(0, typeof reading === 'number' ? reading : await reading)
    }
    const taken = this.#ahead.subarray(0, bytes)
    this.#advance(taken.length)
    // A copy of the few bytes left, since the frame's buffer will be recycled.
    if (this.#ahead.length <= PREFIX_BYTES) this.#ahead = Buffer.from(this.#ahead)
    return taken
  }

  async skip(bytes: number): Promise<void> {
    this.#advance(bytes)
  }

  close(): void {
    if (this.#isClosed) return
    this.#isClosed = true
    const close = (): void => {
      if (this.#fd === undefined) return
      const isClosed = this.fileBytes <= MAX_INLINE_CLOSE_BYTES && this.inline.tryClose(this.#fd)
      if (!isClosed) fs.close(this.#fd, () => {})
    }
    if (this.#reading) this.#reading.then(close, close)
    else close()
  }

  #read(buffer: Buffer): number | Promise<number> {
    if (this.#isClosed) throw new CacheError('unavailable', 'the entry was closed')
    this.#fd ??= this.inline.tryOpen(this.file)
    const bytesRead =
      this.#fd === undefined ? undefined : this.inline.tryRead(this.#fd, buffer, this.#position)
    if (bytesRead !== undefined) return bytesRead
    this.#reading = this.#readInPool(buffer)
    return this.#reading
  }

  async #readInPool(buffer: Buffer): Promise<number> {
    this.#fd ??= await open(this.file, 'r')
    return (await read(this.#fd, buffer, 0, buffer.length, this.#position)).bytesRead
  }

  #advance(bytes: number): void {
    this.#position += bytes
    this.#ahead = this.#ahead.subarray(bytes)
  }
}
