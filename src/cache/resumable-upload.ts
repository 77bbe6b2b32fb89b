import type { Work } from '../concurrency/sharing/work.js'
import { CacheError } from '../errors.js'

/** One call's share of a blob. */
export interface Part {
  /** Uncompressed. */
  content: AsyncIterable<Buffer>
  /** Where it starts in the blob. */
  offset: number
  /** That of its call, unless another worker has it. */
  work?: Work
  /** Whether `content` threw only because the client broke off. */
  isPause(error: unknown): boolean
  /** Ends its call, so that `content` throws a pause. */
  displace(): void
}

interface Attached extends Part {
  paused(atByte: number): void
}

/** A blob's content as one stream, however many calls it takes to arrive. */
export class ResumableUpload {
  committedBytes = 0
  /** Settles when the blob is stored, or never will be. */
  readonly outcome: Promise<void>
  #current: Attached | undefined
  #next: Attached | undefined
  /** Set once it is dropped. */
  #dropped: CacheError | undefined
  #pausedAtMs: number | undefined
  #wake: (() => void) | undefined

  constructor(
    readonly sizeBytes: number,
    store: (content: AsyncIterable<Buffer>) => Promise<void>,
    private readonly onPause: () => void,
  ) {
    this.outcome = store(this.#content())
  }

  get stalledSinceMs(): number | undefined {
    return this.#current ? this.#current.work?.stalledSinceMs : this.#pausedAtMs
  }

  /**
   * Goes on with a part that starts within what is committed. Resolves to undefined once the blob
   * is stored, or to the bytes so far if the part breaks off.
   */
  attach(part: Part): Promise<number | undefined> {
    this.#displace()
    return new Promise((resolve, reject) => {
      this.#next = { ...part, paused: resolve }
      this.#wake?.()
      this.outcome.then(() => resolve(undefined), reject)
    })
  }

  /** Nothing of it is kept. */
  drop(cause = new CacheError('bad-request', 'the upload was given up')): void {
    this.#dropped = cause
    this.#displace()
    this.#wake?.()
  }

  #displace(): void {
    this.#current?.displace()
    this.#next?.displace()
    this.#next?.paused(this.committedBytes)
    this.#next = undefined
  }

  async *#content(): AsyncGenerator<Buffer> {
    for (;;) {
      const part = await this.#nextPart()
      let position = part.offset
      try {
        for await (const chunk of part.content) {
          // A displaced part may have come further than its client was told.
          const knownBytes = this.committedBytes - position
          position += chunk.length
          if (position <= this.committedBytes) continue
          this.committedBytes = position
          yield knownBytes > 0 ? chunk.subarray(knownBytes) : chunk
        }
        return
      } catch (error) {
        if (!part.isPause(error)) throw error
      } finally {
        this.#current = undefined
      }
      // Clients take a committed size that equals the blob's for success, so it must be one.
      if (this.committedBytes >= this.sizeBytes) return
      part.paused(this.committedBytes)
      this.#pausedAtMs = performance.now()
      if (!this.#next && !this.#dropped) this.onPause()
    }
  }

  async #nextPart(): Promise<Attached> {
    while (!this.#next && !this.#dropped) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve
      })
    }
    if (!this.#next) throw this.#dropped
    this.#current = this.#next
    this.#next = undefined
    return this.#current
  }
}
