import type { PackedKey } from '../../key.js'
import type { IndexEntry } from '../format/index-entry.js'

/** Tells the primary, whose `UseClock` stamps them, of each entry's first use in a period. */
export class WorkerUses {
  #period = 0
  #startMs = Infinity
  /** By `performance.now()`. An idle primary ends a period only when it hears of a use. */
  #endsAt = Infinity
  /** Those whose use is on its way into the index. */
  readonly #told = new Set<PackedKey>()
  #unsent: PackedKey[] = []

  constructor(
    private readonly maxPeriodMs: number,
    private readonly tell: (keys: PackedKey[]) => Promise<void>,
  ) {}

  get period(): number {
    this.#endPeriodIfDue()
    return this.#period
  }

  isFresh({ lastUsedMs }: IndexEntry): boolean {
    this.#endPeriodIfDue()
    return lastUsedMs >= this.#startMs
  }

  note(key: PackedKey, entry: IndexEntry): void {
    if (this.isFresh(entry) || this.#told.has(key)) return
    this.#told.add(key)
    if (this.#unsent.push(key) === 1) setImmediate(() => this.send())
  }

  send(): void {
    // It fails only while the store is being mended, and the next use is told again.
    if (this.#unsent.length > 0) this.tell(this.#unsent).catch(() => this.#told.clear())
    this.#unsent = []
  }

  startPeriod(startMs: number): void {
    this.#period++
    this.#startMs = startMs
    this.#endsAt = performance.now() + this.maxPeriodMs
    this.#told.clear()
  }

  committed(): void {
    this.#told.clear()
  }

  #endPeriodIfDue(): void {
    if (performance.now() > this.#endsAt) this.startPeriod(Infinity)
  }
}
