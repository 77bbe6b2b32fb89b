import { type MemoryBudget, OWN_WORK } from '../../cache/memory-budget.js'
import type { Work } from '../../concurrency/sharing/work.js'

/** A download outlives a client that leaves, so `server.max_transfers` does not bound them. */
const MAX_ARRIVALS = 64

/** The right to download one large entry, with the memory for that. */
export interface Place {
  work: Work
  /** It may be called twice. */
  leave(): void
}

/** Lets so many large downloads run at once, and the others in their order of arrival. */
export class Places {
  readonly #waiting: (() => void)[] = []
  #free: number

  constructor(
    private readonly memory: MemoryBudget,
    count = MAX_ARRIVALS,
  ) {
    this.#free = count
  }

  get isFull(): boolean {
    return this.#free === 0
  }

  /** Undefined unless one is to be had now. */
  tryTake(bytes: number): Place | undefined {
    if (this.isFull) return undefined
    this.#free--
    const place = this.#newPlace()
    const waiting = place.work.take(bytes)
    if (!waiting) return place
    place.work.interrupt()
    waiting.catch(() => {}).finally(place.leave)
    return undefined
  }

  /** Undefined if its memory is refused. */
  async take(bytes: number): Promise<Place | undefined> {
    if (this.#free > 0) this.#free--
    else await new Promise<void>((resolve) => this.#waiting.push(resolve))
    const place = this.#newPlace()
    try {
      await place.work.take(bytes)
      return place
    } catch {
      return void place.leave()
    }
  }

  #newPlace(): Place {
    const work = this.memory.open(OWN_WORK)
    const leave = (): void => {
      if (work.hasEnded) return
      work.release()
      const next = this.#waiting.shift()
      if (next) next()
      else this.#free++
    }
    return { work, leave }
  }
}
