import { setTimeout } from 'node:timers/promises'
import type { Entries } from '../../store/entries.js'
import { KINDS } from '../../store/key.js'
import type { Usage } from '../../store/status.js'
import { Holdings } from './holdings.js'

export interface ListingLimits {
  maxMs: number
  /** For a store in which each listed entry costs a request: about so many are asked for. */
  sampleEntries?: number
}

/** Blobs are most of a store, so they come last and get all the time that is left. */
const ORDER = [...KINDS.filter((kind) => kind !== 'cas'), 'cas'] as const
/** It rests after each page, for some times as long as that took. */
const [REST_FACTOR, MAX_REST_MS] = [3, 20]
/** A store may hold far more than it last counted. */
const MAX_SAMPLE_FACTOR = 5

/** One walk over a store, which is no use of its entries. */
export class StoreListing {
  readonly holdings = new Holdings()
  readonly startedMs = Date.now()
  isCut = false
  /** A smaller entry is listed with a chance of its share of this, and stands for those that are not. */
  readonly #sampleBytes: number
  readonly #maxEntries: number
  #entries = 0

  constructor(
    private readonly usage: Usage,
    private readonly limits: ListingLimits,
  ) {
    const { sampleEntries = Infinity } = limits
    this.#sampleBytes = usage.entries > sampleEntries ? usage.storedBytes / sampleEntries : 0
    this.#maxEntries = MAX_SAMPLE_FACTOR * sampleEntries
  }

  get isSample(): boolean {
    return this.#sampleBytes > 0
  }

  get progress(): number {
    const shares = [
      this.holdings.storedBytes / Math.max(1, this.usage.storedBytes),
      this.#entries / Math.max(1, this.usage.entries),
      (Date.now() - this.startedMs) / this.limits.maxMs,
    ]
    return Math.min(0.99, Math.max(...shares))
  }

  async run(store: Pick<Entries, 'list'>, signal: AbortSignal): Promise<void> {
    const sampleBytes = this.#sampleBytes
    for (const kind of ORDER) {
      signal.throwIfAborted()
      const share = kind === 'cas' ? 1 : 0.5
      const endMs = Date.now() + share * (this.startedMs + this.limits.maxMs - Date.now())
      const maxEntries = this.#entries + share * (this.#maxEntries - this.#entries)
      let restedAtMs = performance.now()
      for await (const page of store.list({ kind, sampleBytes })) {
        if (Date.now() > endMs || this.#entries > maxEntries) {
          this.isCut = true
          break
        }
        for (const entry of page) {
          const { storedBytes = entry.info.logicalBytes } = entry
          this.holdings.add(entry, storedBytes, Math.max(1, sampleBytes / (storedBytes || 1)))
        }
        this.#entries += page.length
        const restMs = Math.min(MAX_REST_MS, REST_FACTOR * (performance.now() - restedAtMs))
        await setTimeout(restMs, undefined, { signal })
        restedAtMs = performance.now()
      }
    }
  }
}
