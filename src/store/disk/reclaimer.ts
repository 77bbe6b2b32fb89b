import { type EvictionPolicy, type EvictionReason, expiryCutoffMs } from '../../eviction/policy.js'
import type { PackedKey } from '../key.js'
import type { StoreEvents } from '../store.js'
import { compactSegment, type Doomed, thinSegments } from './compaction.js'
import { diskBytesOf } from './index-entry.js'
import type { Occupancy } from './occupancy.js'
import { Survey } from './survey.js'
import type { Volume } from './volume.js'

/** They keep each removal step short enough for writes to run in between. */
const STEP_ENTRIES = 512
const STEP_BYTES = 256 * 1024 * 1024

/** Frees disk space by eviction and compaction. Its generators yield wherever writes may run. */
export class Reclaimer {
  /**
   * From the last walk, so that a run can free space at once. Before the first, it knows nothing.
   */
  #survey = Object.assign(new Survey(), { oldestUseMs: -Infinity })
  #evictedEntries = 0
  #evictedBytes = 0
  #compactedSegments = 0

  constructor(
    private readonly volume: Volume,
    private readonly occupancy: Occupancy,
    private readonly policy: EvictionPolicy,
    private readonly events: Pick<StoreEvents, 'evicted' | 'corrupt'>,
  ) {}

  /**
   * Removes what has outlived the TTL, then frees space until `targetBytes` are in use. Returns
   * whether it removed anything.
   */
  *run(targetBytes: number): Generator<void, boolean> {
    const removedBefore = this.#evictedEntries + this.#compactedSegments
    const expiryMs = expiryCutoffMs(this.policy, Date.now())
    if (expiryMs > this.#survey.oldestUseMs) {
      yield* this.#evictUpTo(expiryMs, 'ttl')
      yield* this.#compactDownTo(0)
    }

    // Writes that arrive meanwhile are left to the next run, or this one might never end.
    let excessBytes = this.occupancy.bytes - targetBytes
    let idleRounds = 0
    while (excessBytes > 0) {
      excessBytes -= yield* this.#compactDownTo(targetBytes)
      // Deletes free space that this count does not see.
      excessBytes = Math.min(excessBytes, this.occupancy.bytes - targetBytes)
      if (excessBytes <= 0 || this.volume.ledger.totals.entries === 0) break
      const entriesBefore = this.#evictedEntries
      excessBytes -= yield* this.#evictOldest(this.#survey, excessBytes, targetBytes)
      // The survey may have been old, or empty. The walk that ends each round has made a new one.
      idleRounds = this.#evictedEntries === entriesBefore ? idleRounds + 1 : 0
      if (idleRounds === 2) break
    }
    yield* this.#compactDownTo(targetBytes)
    this.volume.log.syncMarks()
    return this.#evictedEntries + this.#compactedSegments > removedBefore
  }

  /** Deletes empty segments, and compacts thin ones as far as needed. Returns the bytes freed. */
  *#compactDownTo(targetBytes: number, doomed?: Doomed): Generator<void, number> {
    let freedBytes = 0
    for (const id of thinSegments(this.volume, doomed)) {
      const { bytes = 0, liveBytes = 0 } = this.volume.ledger.segments.get(id) ?? {}
      if (liveBytes > 0 && this.occupancy.bytes <= targetBytes) break
      const evictedBefore = this.#evictedBytes
      const lost = yield* compactSegment(this.volume, id, doomed)
      this.#compactedSegments++
      if (lost > 0) this.events.corrupt(lost, `segment ${id} is damaged`)
      freedBytes += bytes - liveBytes + (this.#evictedBytes - evictedBefore)
      yield
    }
    return freedBytes
  }

  /** Evicts entries that hold `bytes`. Returns how much of the disk that has freed so far. */
  *#evictOldest(survey: Survey, bytes: number, targetBytes: number): Generator<void, number> {
    // Segment by segment first. That frees space as it goes, and in key order none would come free
    // before all had gone, which with millions of entries is longer than a write can wait.
    const cutoffMs = survey.profile.cutoffFor(bytes)
    const sweptBytes = yield* this.#compactDownTo(targetBytes, {
      cutoffMs,
      shareOf: (segment) => survey.shareUpTo(segment, cutoffMs),
      evict: (keys) => this.#evict(keys, 'size'),
    })
    return sweptBytes + (yield* this.#evictUpTo(cutoffMs, 'size'))
  }

  /** Walks the index, evicting and surveying. Returns the bytes of the blob files that went. */
  *#evictUpTo(cutoffMs: number, reason: EvictionReason): Generator<void, number> {
    const { ledger } = this.volume
    let blobBytes = 0
    const evict = (picked: PackedKey[]): void => {
      // An entry that was used or rewritten since it was picked is spared.
      const keys = picked.filter((key) => (ledger.get(key)?.lastUsedMs ?? Infinity) <= cutoffMs)
      const blobBytesBefore = ledger.totals.blobFileBytes
      this.#evict(keys, reason)
      blobBytes += blobBytesBefore - ledger.totals.blobFileBytes
    }

    const survey = new Survey()
    this.volume.tryCommit()
    const picked: PackedKey[] = []
    let pickedBytes = 0
    for (const page of ledger.index.pages()) {
      for (const [key, entry] of page) {
        if (entry.lastUsedMs > cutoffMs) {
          survey.add(entry)
          continue
        }
        pickedBytes += entry.recordBytes
        const stepEntries = Math.min(STEP_ENTRIES, this.volume.plan.commitEntries)
        if (picked.push(key) < stepEntries && pickedBytes < STEP_BYTES) continue
        evict(picked.splice(0))
        pickedBytes = 0
        yield
      }
      yield
    }
    evict(picked)
    this.#survey = survey
    return blobBytes
  }

  #evict(keys: PackedKey[], reason: EvictionReason): void {
    if (keys.length === 0) return
    // While that fails, more removals would only empty the index.
    this.volume.retirements.settle()
    const removed = this.volume.remove(keys, { durably: false })
    const agesMs = removed.map((entry) => Math.max(0, Date.now() - entry.lastUsedMs))
    const bytes = removed.reduce((sum, entry) => sum + diskBytesOf(entry), 0)
    this.events.evicted(reason, agesMs, bytes)
    this.#evictedEntries += removed.length
    this.#evictedBytes += bytes
  }
}
