import type { NamespaceRules, Terms } from '../../eviction/namespace-rules.js'
import { type EvictionReason, shortestTtlMs } from '../../eviction/policy.js'
import { namespaceBytesOf, type PackedKey } from '../../key.js'
import { isInGrace } from '../../reader-share.js'
import type { StoreEvents } from '../../status.js'
import { diskBytesOf, type IndexEntry } from '../format/index-entry.js'
import type { Reclaim } from '../writer-messages.js'
import { AgeSurvey } from './age-survey.js'
import { compactSegment, type Doomed, thinSegments } from './compaction.js'
import type { DiskUsage } from './disk-usage.js'
import type { RecordStore } from './record-store.js'
import { ruleBytesOf } from './rule-uses.js'

/** They keep each removal step short enough for writes to run in between. */
const STEP_ENTRIES = 512
const STEP_BYTES = 256 * 1024 * 1024
const MAX_LIVE_SHARE_WITH_RULES = 0.95

interface Walk {
  reason: EvictionReason
  /** Entries last used at or before this time go. */
  cutoffOf(terms: Terms): number
  /** Entries that stay all the same. */
  spares?(entry: IndexEntry, terms: Terms): boolean
  /** Which namespaces it visits, if not all. */
  covers?(terms: Terms): boolean
  /** Is shown each entry that stays. */
  keep(key: PackedKey, entry: IndexEntry, terms: Terms): void
}

/** Frees disk space by eviction and compaction. Its generators yield wherever writes may run. */
export class Evictor {
  /** From the last walk, so that a run can free space at once. */
  #survey = new AgeSurvey()
  readonly #ruleSurveys = new Map<number, AgeSurvey>()
  /** Nothing expires before this time. */
  #firstExpiryMs = -Infinity
  #nowMs = 0
  #evictedEntries = 0
  #evictedBytes = 0
  #compactedSegments = 0

  constructor(
    private readonly recordStore: RecordStore,
    private readonly diskUsage: DiskUsage,
    private readonly rules: NamespaceRules,
    private readonly events: Pick<StoreEvents, 'evicted' | 'corrupt'>,
  ) {}

  /** Frees space until `targetBytes` are in use. Returns whether it removed anything. */
  *run({ targetBytes, rule, nowMs }: Reclaim): Generator<void, boolean> {
    const removedBefore = this.#evictedEntries + this.#compactedSegments
    this.#nowMs = nowMs
    if (rule === undefined) {
      yield* this.#expire()
      yield* this.#fitFolder(targetBytes)
    } else {
      yield* this.#fitRule(rule, targetBytes)
    }
    this.recordStore.log.syncMarks()
    return this.#evictedEntries + this.#compactedSegments > removedBefore
  }

  /** The readers' share is no part of what the folder's runs have to fit. */
  get #usedBytes(): number {
    const { ruleUses } = this.recordStore.pendingIndex
    return this.diskUsage.bytes - this.rules.shareBytesIn(ruleUses.all)
  }

  *#expire(): Generator<void, void> {
    const { policy } = this.rules
    if (shortestTtlMs(policy) === Infinity || this.#nowMs <= this.#firstExpiryMs) return
    const cutoffOf = ({ expiryMs }: Terms): number => this.#nowMs - expiryMs
    const covers = policy.ttlMs === undefined ? ({ ttlMs }: Terms) => ttlMs < Infinity : undefined
    yield* this.#walkAndSurvey({ reason: 'ttl', cutoffOf, covers })
    yield* this.#compactDownTo(0)
  }

  *#fitFolder(targetBytes: number): Generator<void, void> {
    // Writes that arrive meanwhile are left to the next run, or this one might never end.
    let excessBytes = this.#usedBytes - targetBytes
    let idleRounds = 0
    while (excessBytes > 0) {
      excessBytes -= yield* this.#compactDownTo(targetBytes)
      // Deletes free space that this count does not see.
      excessBytes = Math.min(excessBytes, this.#usedBytes - targetBytes)
      if (excessBytes <= 0 || this.recordStore.pendingIndex.totals.entries === 0) break
      if (yield* this.#compactAfterRules(excessBytes, targetBytes)) return
      const entriesBefore = this.#evictedEntries
      excessBytes -= yield* this.#evictOldest(this.#survey, excessBytes, targetBytes)
      // The survey may have been old, or empty. The walk that ends each round has made a new one.
      idleRounds = this.#evictedEntries === entriesBefore ? idleRounds + 1 : 0
      if (idleRounds === 2) break
    }
    yield* this.#compactDownTo(targetBytes)
  }

  /**
   * What a rule has evicted lies between the entries of others, who must not be evicted for it. So
   * fuller segments are compacted too, if that frees half of what is wanted. Returns whether it has.
   */
  *#compactAfterRules(excessBytes: number, targetBytes: number): Generator<void, boolean> {
    if (!this.rules.policy.rules?.length) return false
    const ids = thinSegments(this.recordStore, undefined, MAX_LIVE_SHARE_WITH_RULES)
    const deadBytes = ids
      .flatMap((id) => this.recordStore.pendingIndex.segments.get(id) ?? [])
      .reduce((sum, { bytes, liveBytes }) => sum + bytes - liveBytes, 0)
    if (deadBytes < excessBytes / 2) return false
    return (yield* this.#compactDownTo(targetBytes, undefined, ids)) >= excessBytes / 2
  }

  /** Evicts the oldest entries of a rule's namespaces, and walks no others. */
  *#fitRule(rule: number, targetBytes: number): Generator<void, void> {
    const overBytes = () =>
      (this.recordStore.pendingIndex.ruleUses.all[rule]?.storedBytes ?? 0) - targetBytes
    for (let excessBytes = overBytes(), idleRounds = 0; excessBytes > 0 && idleRounds < 2; ) {
      const cutoffMs = this.#ruleSurveys.get(rule)?.profile.cutoffFor(excessBytes) ?? -Infinity
      const survey = new AgeSurvey()
      const { ruleBytes } = yield* this.#walk({
        reason: 'size',
        cutoffOf: () => cutoffMs,
        spares: (entry, { isInShare }) => isInShare && isInGrace(entry),
        covers: ({ rules }) => rules.includes(rule),
        keep: (key, entry) => survey.add(entry, ruleBytesOf(key, entry)),
      })
      this.#ruleSurveys.set(rule, survey)
      excessBytes = Math.min(excessBytes - ruleBytes, overBytes())
      idleRounds = ruleBytes === 0 ? idleRounds + 1 : 0
    }
    // Thin segments can wait until the folder needs their space.
    yield* this.#compactDownTo(Infinity)
  }

  /** Deletes empty segments, and compacts thin ones as far as needed. Returns the bytes freed. */
  *#compactDownTo(
    targetBytes: number,
    doomed?: Doomed,
    ids = thinSegments(this.recordStore, doomed),
  ): Generator<void, number> {
    let freedBytes = 0
    for (const id of ids) {
      const { bytes = 0, liveBytes = 0 } = this.recordStore.pendingIndex.segments.get(id) ?? {}
      if (liveBytes > 0 && this.#usedBytes <= targetBytes) break
      const evictedBefore = this.#evictedBytes
      const lost = yield* compactSegment(this.recordStore, id, doomed)
      this.#compactedSegments++
      if (lost > 0) this.events.corrupt(lost, `segment ${id} is damaged`)
      freedBytes += bytes - liveBytes + (this.#evictedBytes - evictedBefore)
      yield
    }
    return freedBytes
  }

  /** Evicts entries that hold `bytes`. Returns how much of the disk that has freed so far. */
  *#evictOldest(survey: AgeSurvey, bytes: number, targetBytes: number): Generator<void, number> {
    // Segment by segment first. That frees space as it goes, and in key order none would come free
    // before all had gone, which with millions of entries is longer than a write can wait.
    const cutoffMs = survey.profile.cutoffFor(bytes)
    const sweptBytes = yield* this.#compactDownTo(targetBytes, {
      cutoffMs,
      shareOf: (segment) => survey.shareUpTo(segment, cutoffMs),
      evict: (keys) => this.#evict(keys, 'size'),
    })
    const cutoffOf = ({ isInShare }: Terms): number => (isInShare ? -Infinity : cutoffMs)
    return sweptBytes + (yield* this.#walkAndSurvey({ reason: 'size', cutoffOf }))
  }

  /** For a walk that sees all that can expire. Returns the bytes of the blob files that went. */
  *#walkAndSurvey(walk: Omit<Walk, 'keep'>): Generator<void, number> {
    const survey = new AgeSurvey()
    let firstExpiryMs = this.#nowMs + shortestTtlMs(this.rules.policy)
    const { blobBytes } = yield* this.#walk({
      ...walk,
      keep(_key, entry, { expiryMs, isInShare }) {
        if (!isInShare) survey.add(entry, diskBytesOf(entry))
        firstExpiryMs = Math.min(firstExpiryMs, entry.lastUsedMs + expiryMs)
      },
    })
    this.#firstExpiryMs = firstExpiryMs
    if (!walk.covers) this.#survey = survey
    return blobBytes
  }

  /** Walks the index and evicts. Returns what went, in blob files and as the rules count it. */
  *#walk(walk: Walk): Generator<void, { blobBytes: number; ruleBytes: number }> {
    const { pendingIndex } = this.recordStore
    const { reason, cutoffOf, spares, covers, keep } = walk
    const termsOf = (key: PackedKey): Terms => this.rules.ofBytes(namespaceBytesOf(key))
    const freed = { blobBytes: 0, ruleBytes: 0 }
    const evict = (picked: PackedKey[]): void => {
      const keys = picked.filter((key) => {
        const entry = pendingIndex.get(key)
        // An entry that was used or rewritten since it was picked is spared.
        if (!entry || entry.lastUsedMs > cutoffOf(termsOf(key))) return false
        freed.ruleBytes += ruleBytesOf(key, entry)
        return true
      })
      const blobBytesBefore = pendingIndex.totals.blobFileBytes
      this.#evict(keys, reason)
      freed.blobBytes += blobBytesBefore - pendingIndex.totals.blobFileBytes
    }

    this.recordStore.tryCommit()
    const picked: PackedKey[] = []
    let pickedBytes = 0
    for (const page of pendingIndex.index.pages('', covers && ((key) => covers(termsOf(key))))) {
      for (const [key, entry] of page) {
        const terms = termsOf(key)
        if (entry.lastUsedMs > cutoffOf(terms) || spares?.(entry, terms)) {
          keep(key, entry, terms)
          continue
        }
        pickedBytes += entry.recordBytes
        const stepEntries = Math.min(STEP_ENTRIES, this.recordStore.plan.commitEntries)
        if (picked.push(key) < stepEntries && pickedBytes < STEP_BYTES) continue
        evict(picked.splice(0))
        pickedBytes = 0
        yield
      }
      yield
    }
    evict(picked)
    return freed
  }

  #evict(keys: PackedKey[], reason: EvictionReason): void {
    if (keys.length === 0) return
    // While that fails, more removals would only empty the index.
    this.recordStore.tombstones.settle()
    const removed = this.recordStore.remove(keys, { durably: false })
    const agesMs = removed.map((entry) => Math.max(0, this.#nowMs - entry.lastUsedMs))
    const bytes = removed.reduce((sum, entry) => sum + diskBytesOf(entry), 0)
    this.events.evicted(reason, agesMs, bytes)
    this.#evictedEntries += removed.length
    this.#evictedBytes += bytes
  }
}
