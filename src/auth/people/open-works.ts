import type { Work } from '../../concurrency/sharing/work.js'

/** A token's requests. Not a Set: a busy one keeps finished requests alive until a full collection. */
export class OpenWorks {
  readonly #slots: (Work | undefined)[] = []
  readonly #free: number[] = []

  get size(): number {
    return this.#slots.length - this.#free.length
  }

  get all(): Work[] {
    return this.#slots.filter((work) => work !== undefined)
  }

  /** It stays until it is interrupted, as all work is at its end. */
  add(work: Work): void {
    const at = this.#free.pop() ?? this.#slots.length
    this.#slots[at] = work
    work.onInterruption(() => {
      this.#slots[at] = undefined
      this.#free.push(at)
    })
  }
}
