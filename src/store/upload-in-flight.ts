import { eachFrame, type Frame, type Frames } from '../content/frame.js'
import { CacheError } from '../errors.js'

/** An upload that holds space while its frames arrive, and can be made to give that up. */
export class UploadInFlight {
  /** Set once it has to give way. Its space is about to come free. */
  failure: CacheError | undefined
  /** All of it is here, so its space comes free without any help from its client. */
  hasArrived = false
  /** When it began to wait for its client. Undefined while it does not. */
  #idleSinceMs: number | undefined
  #interrupt: ((error: CacheError) => void) | undefined

  /** `onFailure` ends whatever it waits for, other than its client. */
  constructor(
    readonly writer: string,
    private readonly onFailure: (error: CacheError) => void = () => {},
  ) {}

  idleMs(nowMs: number): number {
    return nowMs - (this.#idleSinceMs ?? nowMs)
  }

  giveWay(limit: string): void {
    this.failure = new CacheError(
      'unavailable',
      `uploads fill ${limit}, and this credential's hold the most: send it again`,
    )
    this.#interrupt?.(this.failure)
    this.onFailure(this.failure)
  }

  /** Passes the frames on. It throws as soon as it has to give way, even if no more of them come. */
  async *receive(frames: Frames): AsyncGenerator<Frame> {
    const all = eachFrame(frames)
    const source = Array.isArray(all) ? all.values() : all[Symbol.asyncIterator]()
    try {
      for (;;) {
        if (this.failure) throw this.failure
        this.#idleSinceMs = performance.now()
        const next = await new Promise<IteratorResult<Frame>>((resolve, reject) => {
          this.#interrupt = reject
          Promise.resolve(source.next()).then(resolve, reject)
        })
        this.#idleSinceMs = undefined
        if (next.done) break
        yield next.value
      }
      this.hasArrived = true
    } finally {
      // Not awaited, since it queues behind a frame that may never come.
      if (!this.hasArrived) Promise.resolve(source.return?.()).catch(() => {})
    }
  }
}
