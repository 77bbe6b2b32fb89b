import { setTimeout } from 'node:timers/promises'
import { AgeProfile } from '../../eviction/age-profile.js'
import type { EvictionPolicy } from '../../eviction/policy.js'
import type { StoreEvents } from '../store.js'
import type { Bucket, ListedObject } from './bucket.js'
import type { Lease } from './lease.js'
import type { ObjectNames } from './object-names.js'
import { TOUCHES_PER_LIFETIME } from './recency.js'
import { MAX_STATE_AGE_MS } from './shared-state.js'

/** Nothing younger is evicted: times are rounded to seconds, and a hit needs time to download. */
const MIN_AGE_MS = 3000
const MIN_NOTICE_MS = MAX_STATE_AGE_MS + 1500
const MAX_NOTICE_MS = 10 * 60_000

export interface Census {
  bytes: number
  entries: number
  oldestMs: number
}

interface Verdict {
  horizonMs: number
  expiryMs: number
  /**
   * Times are coarse, so many objects can be exactly at the horizon. Only this much of them goes.
   */
  tiedBytes: number
}

/** One scan of the bucket and, if it calls for one, one eviction. It holds a page at a time. */
export class EvictionRun {
  /** Objects that S3 would not delete, with the last reason that it gave. */
  readonly refused = { count: 0, reason: '' }
  /** How long it took to list the bucket once. */
  listingMs = 0

  constructor(
    private readonly bucket: Bucket,
    private readonly names: ObjectNames,
    private readonly policy: EvictionPolicy,
    private readonly lease: Lease,
    private readonly events: Pick<StoreEvents, 'evicted'>,
    private readonly signal: AbortSignal,
  ) {}

  /** Resolves to what the bucket holds afterwards. */
  async run(): Promise<Census> {
    const startedAt = performance.now()
    const profile = new AgeProfile()
    const census = this.#emptyCensus()
    for await (const page of this.#pages()) {
      for (const object of page) profile.add(object.modifiedMs, object.bytes)
      count(census, page)
    }
    this.listingMs = performance.now() - startedAt
    const verdict = this.#judge(profile, census)
    if (verdict.horizonMs < census.oldestMs) return census

    // Replicas get notice, to hear of the horizon and to save what they have used since it.
    const { horizonMs } = verdict
    await this.lease.publish({ horizonMs: Math.max(horizonMs, this.lease.state.horizonMs) })
    const noticeMs = Math.max(MIN_NOTICE_MS, (this.#nowMs() - horizonMs) / 1000)
    await setTimeout(Math.min(noticeMs, MAX_NOTICE_MS), undefined, { signal: this.signal })
    return this.#evict(verdict)
  }

  #judge(profile: AgeProfile, { bytes }: Census): Verdict {
    const { maxBytes, highWatermark, lowWatermark, ttlMs = Infinity } = this.policy
    const youngestMs = this.#nowMs() - MIN_AGE_MS
    // A recorded use can lag by the time between two touches.
    const expiryMs = youngestMs - ttlMs * (1 + 1 / TOUCHES_PER_LIFETIME)
    const excessBytes = bytes > maxBytes * highWatermark ? bytes - maxBytes * lowWatermark : 0
    const horizonMs = Math.max(expiryMs, Math.min(youngestMs, profile.cutoffFor(excessBytes)))
    return { horizonMs, expiryMs, tiedBytes: excessBytes - profile.bytesBefore(horizonMs) }
  }

  async #evict(verdict: Verdict): Promise<Census> {
    const census = this.#emptyCensus()
    let previous: string | undefined
    for await (const page of this.#pages()) {
      const picked = page.filter((object) => isPicked(object, verdict))
      const deleted = picked.length > 0 ? await this.#delete(picked, previous, verdict) : undefined
      count(
        census,
        page.filter(({ name }) => !deleted?.has(name)),
      )
      previous = page.at(-1)?.name ?? previous
    }
    return census
  }

  /**
   * S3 cannot delete on condition that an object is untouched. So we name the range, and only then
   * look again, while a replica first touches and only then reads the range. One sees the other.
   */
  async #delete(
    picked: ListedObject[],
    after: string | undefined,
    verdict: Verdict,
  ): Promise<Set<string>> {
    const [first, last] = [picked[0]?.name ?? '', picked.at(-1)?.name ?? '']
    await this.lease.publish({ deleting: [first, last] })
    const pickedNames = new Set(picked.map(({ name }) => name))
    const doomed: ListedObject[] = []
    for await (const page of this.#pages(after)) {
      doomed.push(
        ...page.filter(
          ({ name, modifiedMs }) => pickedNames.has(name) && modifiedMs <= verdict.horizonMs,
        ),
      )
      if ((page.at(-1)?.name ?? '') >= last) break
    }

    const names = doomed.map(({ name }) => name)
    // A shutdown waits for this request, since nobody could tell when an abandoned one has ended.
    const kept =
      names.length > 0
        ? await this.bucket.deleteMany(names, this.lease.signal)
        : new Map<string, string>()
    await this.lease.publish({ deleting: undefined })
    this.refused.count += kept.size
    this.refused.reason = [...kept.values()].at(-1) ?? this.refused.reason
    const deleted = doomed.filter(({ name }) => !kept.has(name))
    this.#report(deleted, verdict)
    return new Set(deleted.map(({ name }) => name))
  }

  #report(deleted: ListedObject[], { expiryMs }: Verdict): void {
    for (const reason of ['size', 'ttl'] as const) {
      const objects = deleted.filter(
        ({ modifiedMs }) => modifiedMs <= expiryMs === (reason === 'ttl'),
      )
      const agesMs = objects.map(({ modifiedMs }) => this.#nowMs() - modifiedMs)
      this.events.evicted(
        reason,
        agesMs,
        objects.reduce((sum, { bytes }) => sum + bytes, 0),
      )
    }
  }

  async *#pages(after?: string): AsyncGenerator<ListedObject[]> {
    for await (const page of this.bucket.pages(this.names.root, after, this.signal)) {
      yield page.filter(({ name }) => this.names.isEntry(name))
    }
  }

  #emptyCensus(): Census {
    return { bytes: 0, entries: 0, oldestMs: this.#nowMs() }
  }

  #nowMs(): number {
    return this.bucket.connection.nowMs()
  }
}

function isPicked({ modifiedMs, bytes }: ListedObject, verdict: Verdict): boolean {
  if (modifiedMs < verdict.horizonMs || modifiedMs <= verdict.expiryMs) return true
  if (modifiedMs > verdict.horizonMs || verdict.tiedBytes <= 0) return false
  verdict.tiedBytes -= bytes
  return true
}

function count(census: Census, objects: ListedObject[]): void {
  for (const { bytes, modifiedMs } of objects) {
    census.bytes += bytes
    census.entries++
    census.oldestMs = Math.min(census.oldestMs, modifiedMs)
  }
}
