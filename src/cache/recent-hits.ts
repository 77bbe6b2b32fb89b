import { LRUCache } from 'lru-cache'
import type { Digest } from '../content/digest.js'
import type { Gist } from '../content/result-tasks.js'
import { type Entries, type Form, MAX_EPOCH_BYTES } from '../store/entries.js'
import { lastingCopy } from '../store/entry-content.js'
import type { HeldEntry } from './held-entries.js'

export interface Hit {
  entry: HeldEntry
  /** Undefined for an opaque value. */
  gist: Gist | undefined
  /** The blobs that the store's epoch does not vouch for. */
  largeBlobs: readonly Digest[]
}

/** The share of `storage.hot_cache_size` that is theirs. */
export const RECENT_HITS_SHARE = 1 / 16
/** Roughly what the objects of a hit, and of each of its digests, cost. */
const [HIT_BYTES, DIGEST_BYTES] = [900, 128]

/** Results that were found complete, remembered for as long as the store's epoch lasts. */
export class RecentHits {
  readonly #hits: LRUCache<string, Hit>
  #epoch: number | undefined

  constructor(
    private readonly store: Entries,
    hotBytes: number,
  ) {
    this.#hits = new LRUCache({ maxSize: Math.floor(hotBytes * RECENT_HITS_SHARE) + 1 })
  }

  /** `view` names the result, and everywhere that its blobs were looked for. */
  get(view: string, form: Form): Hit | undefined {
    const isCurrent = this.#epoch !== undefined && this.#epoch === this.store.epoch
    return isCurrent ? this.#hits.get(form + view) : undefined
  }

  /** `epoch` is the one from before the result was read. */
  keep(view: string, form: Form, epoch: number | undefined, hit: Hit): void {
    const { plain } = hit.entry
    if (epoch === undefined || epoch !== this.store.epoch || plain.length > MAX_EPOCH_BYTES) return
    if (epoch !== this.#epoch) this.#hits.clear()
    this.#epoch = epoch
    const size =
      HIT_BYTES + plain.length * (form === 'zstd' ? 2 : 1) + DIGEST_BYTES * hit.largeBlobs.length
    this.#hits.set(form + view, { ...hit, entry: lastingCopy(hit.entry, form) }, { size })
  }
}
