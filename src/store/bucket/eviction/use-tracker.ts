import { setTimeout } from 'node:timers/promises'
import { LRUCache } from 'lru-cache'
import { Semaphore } from '../../../concurrency/semaphore.js'
import { SingleFlight } from '../../../concurrency/single-flight.js'
import { CacheError } from '../../../errors.js'
import type { EntryInfo } from '../../entries.js'
import type { NamespaceRules } from '../../eviction/namespace-rules.js'
import { type ObjectFacts, type ObjectStore, versionOf } from '../object-store.js'
import { censusOf, type SharedState, type Snapshot } from './shared-state.js'

/** An entry in use is touched this many times in the span that entries currently survive. */
export const TOUCHES_PER_LIFETIME = 8
const MIN_TOUCH_GAP_MS = 2000
/** So that a lifecycle rule of a few days never removes an entry in use. */
const MAX_TOUCH_GAP_MS = 24 * 3_600_000
/** How long the bucket is trusted to keep a blob against deletes that are not ours. */
const TRUST_MS = 60_000
const MAX_REMEMBERED = 100_000
const MAX_WAITING_TOUCHES = 10_000
const MAX_SETTLE_MS = 20_000
const CLOSE_WAIT_MS = 5000

/** An object as this replica last saw it. `modifiedMs` is never later than the truth. */
export interface Sighting extends ObjectFacts {
  info: EntryInfo
  /** When the request that saw it began, by `performance.now()`. */
  seenAt: number
  deletionMark: string
  /** This replica's last use of it, by the bucket's clock. */
  usedMs?: number
}

/** Records uses in objects' `modifiedMs`, and knows which objects eviction will spare. */
export class UseTracker {
  readonly #sightings = new LRUCache<string, Sighting>({ max: MAX_REMEMBERED })
  readonly #touches = new SingleFlight<boolean>()
  readonly #background = new Semaphore(16)
  readonly #waiting = new Set<string>()
  #rescuedForMs = 0
  #blobDeletedAt = -Infinity

  constructor(
    private readonly bucket: ObjectStore,
    private readonly shared: SharedState,
    private readonly touchObject: ObjectStore['touch'],
    private readonly rules: NamespaceRules,
  ) {}

  /** Call it before the request that will show the object. */
  stamp(): Pick<Sighting, 'seenAt' | 'deletionMark'> {
    return { seenAt: performance.now(), deletionMark: this.shared.latest.deletionMark }
  }

  /** The earliest `modifiedMs` that a write which begins now can get. */
  modifiedNowMs(): number {
    return Math.floor(this.bucket.nowMs() / 1000) * 1000
  }

  remember(name: string, sighting: Sighting): void {
    // A deletion may have overtaken its answer. It still records uses, but is never recalled.
    if (sighting.seenAt <= this.#blobDeletedAt) sighting.seenAt = -Infinity
    sighting.usedMs = this.#sightings.peek(name)?.usedMs
    this.#sightings.set(name, sighting)
  }

  forget(name: string): void {
    this.#sightings.delete(name)
  }

  /** Covers the time until the next poll shows a new `deletionMark`. */
  noteDeletedBlob(): void {
    this.#blobDeletedAt = performance.now()
  }

  /** A sighting recent enough to act on without asking the bucket. */
  recall(name: string): Sighting | undefined {
    const sighting = this.#sightings.get(name)
    const { horizons, deletionMark } = this.shared.latest
    const isGood =
      sighting?.deletionMark === deletionMark &&
      sighting.modifiedMs > horizons.of(name) &&
      performance.now() - sighting.seenAt < TRUST_MS
    return isGood ? sighting : undefined
  }

  /** Counts a use, and touches the object in the background if that is due. */
  use(name: string, sighting = this.#sightings.get(name)): void {
    if (!sighting) return
    const { state, horizons } = this.shared.latest
    sighting.usedMs = this.bucket.nowMs()
    const { ttlMs, rules } = this.bucket.names.termsOf(name, this.rules)
    const oldestMs = Math.max(
      state.oldestMs,
      ...rules.map((rule) => censusOf(state, this.rules.all[rule]?.match)?.oldestMs ?? 0),
    )
    const lifetimeMs = Math.min(ttlMs, sighting.usedMs - oldestMs)
    const gapMs = Math.max(
      MIN_TOUCH_GAP_MS,
      Math.min(MAX_TOUCH_GAP_MS, lifetimeMs / TOUCHES_PER_LIFETIME),
    )
    const isDue = sighting.modifiedMs <= Math.max(horizons.of(name), sighting.usedMs - gapMs)
    // A touch that is dropped here is made up for by the next use, or by `rescue`.
    if (isDue && this.#waiting.size < MAX_WAITING_TOUCHES) this.#touchLater(name)
  }

  /** Counts a use. Resolves to true only if the bucket has the object and eviction will spare it. */
  async secure(name: string, sighting: Sighting): Promise<boolean> {
    const { horizons } = await this.shared.current()
    if (sighting.modifiedMs <= horizons.of(name) && !(await this.#touch(name, sighting)))
      return false
    this.use(name, sighting)
    return true
  }

  /** Touches what this replica has used since a new horizon, and the throttle had let wait. */
  rescue({ state, horizons }: Snapshot): void {
    if (state.horizonMs === this.#rescuedForMs) return
    this.#rescuedForMs = state.horizonMs
    for (const [name, { modifiedMs, usedMs = 0 }] of this.#sightings.entries()) {
      const horizonMs = horizons.of(name)
      if (modifiedMs <= horizonMs && usedMs + 1000 > horizonMs) this.#touchLater(name)
    }
  }

  /**
   * After a write over an object that eviction may have picked: waits until no delete that was
   * decided before the write can still arrive, and resolves to whether the object is there.
   */
  async survived(name: string): Promise<boolean> {
    const deadline = performance.now() + MAX_SETTLE_MS
    for (;;) {
      const snapshot = await this.shared.fresh()
      const [first = '', last = ''] = snapshot.state.deleting ?? []
      if (name < first || name > last || !this.shared.isLeased(snapshot)) break
      if (performance.now() > deadline)
        throw new CacheError('unavailable', 'eviction is at this entry')
      await setTimeout(100)
    }
    return (await versionOf(this.bucket, name)) !== undefined
  }

  /** Gives the touches that are under way a while to end. */
  async idle(): Promise<void> {
    const signal = AbortSignal.timeout(CLOSE_WAIT_MS)
    while (this.#waiting.size > 0 && !signal.aborted) await setTimeout(10)
  }

  #touchLater(name: string): void {
    if (this.#waiting.has(name)) return
    this.#waiting.add(name)
    const touch = async (): Promise<void> => {
      const sighting = this.#sightings.peek(name)
      if (sighting && this.shared.isUp) await this.#touch(name, sighting)
    }
    this.#background
      .run(touch)
      .catch(() => {}) // It is counted among the failed requests, and the next use tries again.
      .finally(() => this.#waiting.delete(name))
  }

  #touch(name: string, sighting: Sighting): Promise<boolean> {
    return this.#touches.run(name, async () => {
      const modifiedMs = this.modifiedNowMs()
      const version = await this.touchObject(name, sighting)
      const { horizons } = await this.shared.current()
      const wasAtRisk = sighting.modifiedMs <= horizons.of(name)
      if (version === undefined || (wasAtRisk && !(await this.survived(name)))) {
        this.forget(name)
        return false
      }
      Object.assign(sighting, { modifiedMs, version })
      return true
    })
  }
}
