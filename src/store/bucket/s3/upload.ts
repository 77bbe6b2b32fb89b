import type { Frame } from '../../../content/frame.js'
import { recycle } from '../../../runtime/buffers.js'
import {
  encodePrefix,
  RecordBuilder,
  type RecordHeader,
  type RecordIdentity,
} from '../../record.js'
import type { Bucket, Condition } from './bucket.js'
import { Multipart } from './multipart.js'

/** Objects have no neighbours to be mistaken for, so their checksums need no secret. */
export const SALT = 0
export const MIN_PART_BYTES = 5 * 1024 * 1024
/** S3 allows 10,000. */
const MAX_PARTS = 9000
const PARTS_IN_FLIGHT = 2
/** Those, the first, and the one that is being filled. */
export const HELD_PARTS = PARTS_IN_FLIGHT + 2

export function partBytesFor(maxEntryBytes: number): number {
  return Math.max(MIN_PART_BYTES, Math.ceil(maxEntryBytes / MAX_PARTS))
}

/**
 * Streams a record into the bucket, holding at most four parts in memory. The first part waits for
 * the end, since it starts with the header. A record of a single part is left to the caller to put.
 */
export class RecordUpload {
  readonly #builder: RecordBuilder
  readonly #first: Buffer
  #part: Buffer
  #filled: number
  #partNumber = 1
  #multipart: Multipart | undefined
  readonly #inFlight: Promise<Buffer>[] = []

  constructor(
    private readonly bucket: Bucket,
    private readonly name: string,
    private readonly identity: RecordIdentity,
    partBytes: number,
  ) {
    this.#builder = new RecordBuilder(identity)
    this.#first = Buffer.allocUnsafeSlow(partBytes)
    this.#part = this.#first
    this.#filled = this.#builder.recordBytes
  }

  /** Takes in all frames. Resolves to the whole record too, if it fits one part. */
  async fill(frames: AsyncIterable<Frame>): Promise<{ header: RecordHeader; bytes?: Buffer }> {
    for await (const frame of frames) {
      this.#builder.add(frame)
      await this.#append(encodePrefix(this.identity.key, frame))
      await this.#append(frame.zstd)
      recycle(frame.zstd)
    }
    const { header, bytes } = this.#builder.finish(SALT)
    this.#first.set(bytes)
    return { header, bytes: this.#multipart ? undefined : this.#first.subarray(0, this.#filled) }
  }

  /** Makes a record of several parts visible. Resolves to its ETag, if the condition holds. */
  async complete(condition: Condition | undefined): Promise<string | undefined> {
    const multipart = this.#multipart as Multipart
    await Promise.all([
      ...this.#inFlight,
      multipart.send(1, this.#first),
      multipart.send(this.#partNumber, this.#part.subarray(0, this.#filled)),
    ])
    const etag = await multipart.complete(condition, this.#first)
    if (etag !== undefined) this.#multipart = undefined
    return etag
  }

  /** Drops the parts of an upload that was not completed. What it cannot drop is swept later. */
  async cleanUp(): Promise<void> {
    await Promise.allSettled(this.#inFlight)
    await this.#multipart?.abort().catch(() => {})
  }

  async #append(bytes: Buffer): Promise<void> {
    for (let at = 0; at < bytes.length; ) {
      if (this.#filled === this.#part.length) await this.#nextPart()
      const copied = bytes.copy(this.#part, this.#filled, at)
      this.#filled += copied
      at += copied
    }
  }

  async #nextPart(): Promise<void> {
    this.#multipart ??= await Multipart.start(this.bucket, this.name)
    const spare =
      this.#inFlight.length >= PARTS_IN_FLIGHT ? await this.#inFlight.shift() : undefined
    const full = this.#part
    if (full !== this.#first) {
      const sent = this.#multipart.send(this.#partNumber, full).then(() => full)
      sent.catch(() => {}) // It is awaited in its turn.
      this.#inFlight.push(sent)
    }
    this.#part = spare ?? Buffer.allocUnsafeSlow(full.length)
    this.#filled = 0
    this.#partNumber++
  }
}
