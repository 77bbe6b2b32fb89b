/** Long enough for a client to read its answer first. */
export const LINGER_MS = 50

/**
 * Streams whose answer is whole while their client still sends. They must be reset, or a client
 * could leave them open for good, but not at once: HAProxy passes a reset on as a cancellation,
 * and gRPC's C core lets that overtake the answer.
 */
export class AnsweredStreams {
  /** When each was answered, oldest first. */
  readonly #sinceMs = new Map<number, number>()

  get size(): number {
    return this.#sinceMs.size
  }

  add(id: number): void {
    this.#sinceMs.set(id, performance.now())
  }

  /** The client has closed it. */
  remove(id: number): void {
    this.#sinceMs.delete(id)
  }

  *takeDue(nowMs: number): Generator<number> {
    for (const [id, sinceMs] of this.#sinceMs) {
      if (nowMs - sinceMs < LINGER_MS) return
      this.#sinceMs.delete(id)
      yield id
    }
  }
}
