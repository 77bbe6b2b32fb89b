import type { Digest, DigestFunction } from '../content/digest.js'
import { decodedChunks, type Upload } from '../content/upload.js'
import { CacheError } from '../errors.js'
import type { Blobs } from './blobs.js'
import type { Caller } from './caller.js'
import type { CacheContext } from './context.js'
import { MEMORY_LIMIT_BYTES } from './memory-budget.js'
import type { HeldUploads } from './other-workers.js'
import { type Part, ResumableUpload } from './resumable-upload.js'

/** A smaller blob is sent again about as fast as its client could ask how far it came. */
export const MIN_RESUMABLE_BYTES = 4 * 1024 * 1024
/** Each holds a file and a few frames. */
const MAX_PAUSED = 32

export interface Target {
  caller: Caller
  digest: Digest
  digestFunction: DigestFunction | undefined
  /** The client's name for this upload. */
  uploadId: string
}

/** Clients try again after this status, and first ask where to start. */
export function unknownUpload(): CacheError {
  return new CacheError('unavailable', 'this upload is not known here: write_offset must be 0')
}

function idOf({ caller, digest, uploadId }: Target): string {
  return [caller.namespace, caller.name, uploadId, digest.hash, digest.sizeBytes].join('\0')
}

/**
 * Uploads of large blobs that wait for a client that has broken off. A paused one keeps its place
 * among the open transfers and its space in the store, until a running one might need either.
 */
export class ResumableUploads {
  onPause = (): void => {}
  /** For the other workers. */
  readonly held: HeldUploads = {
    committedBytes: async (id) => this.#uploads.get(id)?.committedBytes,
    resume: async (id, part) => this.#attach(id, part),
    drop: async (id, onlyIfPaused) => {
      if (!onlyIfPaused || this.#paused.has(id)) this.#drop(id)
    },
  }
  readonly #uploads = new Map<string, ResumableUpload>()
  /** Each with the timer that ends it, oldest first. */
  readonly #paused = new Map<string, NodeJS.Timeout>()

  constructor(
    private readonly context: CacheContext,
    private readonly blobs: Blobs,
    private readonly keepMs: number,
  ) {
    context.transfers.onUpload = () => void this.giveWay()
  }

  get pausedCount(): number {
    return this.#paused.size
  }

  /** Resolves to undefined once the blob is stored, or to the bytes so far if the part breaks off. */
  async write(
    target: Target,
    { upload, ...rest }: Omit<Part, 'content'> & { upload: Upload },
  ): Promise<number | undefined> {
    const { uploadsElsewhere: elsewhere, blobLimit } = this.context
    const id = idOf(target)
    const { namespace, work } = target.caller
    const part = { ...rest, work, content: decodedChunks(upload, blobLimit(namespace), work) }
    if (part.offset === 0) {
      if (elsewhere) await elsewhere.drop(id, false)
      this.#drop(id)
      this.#start(id, target)
    }
    return elsewhere && !this.#uploads.has(id) ? elsewhere.resume(id, part) : this.#attach(id, part)
  }

  /** Where the upload can go on. It is less than the blob's size. */
  async committedBytes(target: Target): Promise<number> {
    const id = idOf(target)
    const bytes =
      this.#uploads.get(id)?.committedBytes ??
      (await this.context.uploadsElsewhere?.committedBytes(id))
    return Math.min(bytes ?? 0, Math.max(0, target.digest.sizeBytes - 1))
  }

  /** Ends it if it is paused. */
  async drop(target: Target): Promise<void> {
    if (target.digest.sizeBytes < MIN_RESUMABLE_BYTES) return
    await Promise.all(
      [this.held, this.context.uploadsElsewhere].map((holder) => holder?.drop(idOf(target), true)),
    )
  }

  async close(): Promise<void> {
    const outcomes = Array.from(this.#uploads.values(), ({ outcome }) => outcome)
    for (const id of this.#uploads.keys()) this.#drop(id)
    await Promise.allSettled(outcomes)
  }

  #attach(id: string, part: Part): Promise<number | undefined> {
    const resumed = this.#uploads.get(id)
    if (!resumed) throw unknownUpload()
    if (part.offset < 0 || part.offset > resumed.committedBytes) {
      throw new CacheError('bad-request', `write_offset must be ${resumed.committedBytes}`)
    }
    this.#unpause(id)
    return resumed.attach(part)
  }

  #start(id: string, { caller, digest, digestFunction }: Target): void {
    const { hash, sizeBytes: declaredBytes } = digest
    const store = (chunks: AsyncIterable<Buffer>): Promise<void> =>
      this.blobs.put(caller, hash, { chunks, encoding: 'identity', declaredBytes }, digestFunction)
    // The first call's work holds the upload's slot and room, also after that call has ended.
    const { work } = caller
    const upload = new ResumableUpload(declaredBytes, store, () => this.#pause(id, upload))
    const endCall = work.onGiveWay
    work.retain()
    work.stalledSince = () => upload.stalledSinceMs
    work.onGiveWay = (error) => {
      endCall?.(error)
      if (this.#uploads.get(id) === upload) this.#drop(id, error)
    }
    const forget = (): void => {
      work.release()
      if (this.#uploads.get(id) !== upload) return
      this.#unpause(id)
      this.#uploads.delete(id)
    }
    this.#uploads.set(id, upload)
    upload.outcome.then(forget, forget)
  }

  #pause(id: string, upload: ResumableUpload): void {
    const keepMs = upload.committedBytes > 0 ? this.keepMs : 0
    this.#paused.set(
      id,
      setTimeout(() => this.#drop(id), keepMs),
    )
    this.giveWay()
    this.onPause()
  }

  /** Drops paused uploads while the running ones may need their room. */
  giveWay(): void {
    if (this.#paused.size === 0) return
    const { streamedWriteBytes } = this.context.store
    const maxInAll = Math.min(MAX_PAUSED, Math.floor(MEMORY_LIMIT_BYTES / 2 / streamedWriteBytes))
    const maxPaused = maxInAll - this.context.transfers.elsewhere.pausedUploads
    let { bytes, transfers } = this.context.transfers.excess()
    for (const id of this.#paused.keys()) {
      if (bytes <= 0 && transfers <= 0 && this.#paused.size <= maxPaused) return
      bytes -= this.#uploads.get(id)?.sizeBytes ?? 0
      transfers--
      this.#drop(id)
    }
  }

  #unpause(id: string): void {
    clearTimeout(this.#paused.get(id))
    this.#paused.delete(id)
  }

  #drop(id: string, cause?: CacheError): void {
    this.#unpause(id)
    this.#uploads.get(id)?.drop(cause)
    this.#uploads.delete(id)
  }
}
