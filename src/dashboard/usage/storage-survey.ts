import { within } from '../../concurrency/patience.js'
import { CacheError, messageOf } from '../../errors.js'
import type { Store } from '../../store/store.js'
import type { StorageUsage } from '../schemas/usage.js'
import type { Sight } from './sight.js'
import { type ListingLimits, StoreListing } from './store-listing.js'

/** A listing stands for many times as long as it took, so an open page cannot keep the store busy. */
const [FRESH_FACTOR, MIN_FRESH_MS, MAX_FRESH_MS] = [50, 10_000, 24 * 3_600_000]
/** A small store is listed within this, so its first answer is whole. */
const WAIT_MS = 1000

/** Says who fills the store. It lists the store only when asked, and once for all who ask. */
export class StorageSurvey {
  readonly #closing = new AbortController()
  #running: { listing: StoreListing; ended: Promise<void> } | undefined
  /** The last that did not fail. */
  #last: StoreListing | undefined
  #failure: string | null = null
  #staleAtMs = 0

  constructor(
    private readonly store: Pick<Store, 'entries' | 'status'>,
    private readonly limits: ListingLimits,
    private readonly warning: (message: string) => void,
  ) {}

  async seenWith(sight: Sight): Promise<StorageUsage> {
    if (!this.#running && Date.now() >= this.#staleAtMs) {
      const listing = this.#newListing()
      this.#running = { listing, ended: this.#run(listing) }
    }
    if (this.#running) {
      const { listing, ended } = this.#running
      await within(Math.max(0, listing.startedMs + WAIT_MS - Date.now()), ended, () => {})
    }
    const { holdings, isSample, isCut } = this.#last ?? this.#running?.listing ?? this.#newListing()
    return {
      listedMs: this.#last?.startedMs ?? null,
      progress: this.#running?.listing.progress ?? null,
      failure: this.#failure,
      ...{ isSample, isCut },
      ...(await holdings.seenWith(sight)),
    }
  }

  /** The listing ends at its next page. */
  close(): void {
    this.#closing.abort()
  }

  #newListing(): StoreListing {
    return new StoreListing(this.store.status.usage(), this.limits)
  }

  async #run(listing: StoreListing): Promise<void> {
    const { signal } = this.#closing
    try {
      await listing.run(this.store.entries, signal)
      this.#last = listing
      this.#failure = null
    } catch (error) {
      this.#failure = error instanceof CacheError ? error.message : 'internal error: see the log'
      if (!signal.aborted) this.warning(`cannot list the store: ${messageOf(error)}`)
    }
    const tookMs = Date.now() - listing.startedMs
    // After a failure there may be nothing to show, so the next try comes sooner.
    const freshMs = Math.max(MIN_FRESH_MS, this.#failure ? tookMs : FRESH_FACTOR * tookMs)
    this.#staleAtMs = Date.now() + Math.min(MAX_FRESH_MS, freshMs)
    this.#running = undefined
  }
}
