import { within } from '../../concurrency/patience.js'
import { UpstreamFailure } from '../link/failure.js'
import type { UpstreamStore } from '../link/upstream-store.js'

/** How long a client waits for the upstream's answer to start. The download goes on, for the next one. */
const PATIENCE_MS = 8000
/** While large entries keep arriving, a client waits this many times as long. */
const FULL_LINE_ROUNDS = 7
const TOO_LATE = Symbol('too late')

/** Tells a line that our own downloads fill from an upstream that is slow. */
export class Line {
  /** When a piece of a large entry last came. */
  #pieceMs = -Infinity

  constructor(private readonly upstream: UpstreamStore) {}

  async *carry(pieces: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const piece of pieces) {
      this.#pieceMs = performance.now()
      this.upstream.health.answered()
      yield piece
    }
  }

  /** Undefined once a client should wait no longer. */
  async inTime<Result>(work: Promise<Result>): Promise<Result | undefined> {
    for (let round = 0; round < FULL_LINE_ROUNDS; round++) {
      const startMs = performance.now()
      const result = await within(PATIENCE_MS, work, () => TOO_LATE)
      if (result !== TOO_LATE) return result as Result
      if (this.#pieceMs < startMs) break
    }
    const failure = new UpstreamFailure('slow', `a lookup took over ${PATIENCE_MS / 1000} s`)
    return void this.upstream.report(failure)
  }

  /** It asks again if the answer was only held up by our own downloads. */
  async ask<Result>(request: () => Promise<Result>): Promise<Result> {
    for (let round = 1; ; round++) {
      const startMs = performance.now()
      try {
        return await request()
      } catch (error) {
        const isSlow = error instanceof UpstreamFailure && error.reason === 'slow'
        if (!isSlow || this.#pieceMs < startMs || round === FULL_LINE_ROUNDS) throw error
      }
    }
  }
}
