import { setTimeout } from 'node:timers/promises'
import { NamespaceRules, type Terms } from '../../eviction/namespace-rules.js'
import type { EvictionPolicy } from '../../eviction/policy.js'
import type { StoreEvents } from '../../status.js'
import type { ListedObject, ObjectStore, Page } from '../object-store.js'
import { EvictionPlan, isPicked, type Verdict } from './eviction-plan.js'
import { advanced, type HorizonList } from './horizons.js'
import type { Lease } from './lease.js'
import { type Census, type Censuses, MAX_STATE_AGE_MS } from './shared-state.js'

const MIN_NOTICE_MS = MAX_STATE_AGE_MS + 1500
const MAX_NOTICE_MS = 10 * 60_000

/** One scan of the bucket and, if it calls for one, one eviction. It holds a page at a time. */
export class EvictionRun {
  /** Objects that the bucket would not delete, with the last reason that it gave. */
  readonly refused = { count: 0, reason: '' }
  /** How long it took to list the bucket once. */
  listingMs = 0
  readonly #rules: NamespaceRules
  #plan = new Map<Terms, Verdict>()

  constructor(
    private readonly bucket: ObjectStore,
    private readonly policy: EvictionPolicy,
    private readonly lease: Lease,
    private readonly events: Pick<StoreEvents, 'evicted'>,
    private readonly signal: AbortSignal,
  ) {
    this.#rules = new NamespaceRules(policy)
  }

  /** Resolves to what the bucket holds afterwards. */
  async run(): Promise<Censuses> {
    const startedAt = performance.now()
    const plan = new EvictionPlan(this.policy)
    const censuses = this.#emptyCensuses()
    for await (const { objects } of this.#pages()) {
      for (const object of objects) plan.add(this.#termsOf(object), object)
      this.#count(censuses, objects)
    }
    this.listingMs = performance.now() - startedAt
    this.#plan = plan.decide(this.#rules, this.bucket.nowMs())
    if (this.#plan.size === 0) return censuses

    // Replicas get notice, to hear of the horizons and to save what they have used since them.
    const horizons: HorizonList = [...this.#plan].map(([{ rules }, { horizonMs }]) => [
      rules.flatMap((rule) => this.#rules.all[rule]?.match ?? []),
      horizonMs,
    ])
    await this.lease.publish(advanced(this.lease.state, horizons))
    const ageMs = this.bucket.nowMs() - Math.max(...horizons.map(([, timeMs]) => timeMs))
    const noticeMs = Math.min(Math.max(MIN_NOTICE_MS, ageMs / 1000), MAX_NOTICE_MS)
    await setTimeout(noticeMs, undefined, { signal: this.signal })
    return this.#evict()
  }

  async #evict(): Promise<Censuses> {
    const censuses = this.#emptyCensuses()
    for await (const { objects, start } of this.#pages()) {
      const picked = objects.filter((object) => isPicked(object, this.#verdictOf(object)))
      const deleted = picked.length > 0 ? await this.#delete(picked, start) : undefined
      const left = objects.filter(({ name }) => !deleted?.has(name))
      this.#count(censuses, left)
    }
    return censuses
  }

  /**
   * Not every bucket can delete on condition that an object is untouched. So we name the range, and
   * only then look again, while a replica first touches and only then reads the range. One sees
   * the other.
   */
  async #delete(picked: ListedObject[], start: Page['start']): Promise<Set<string>> {
    const pickedNames = new Set(picked.map(({ name }) => name))
    const sorted = [...pickedNames].sort()
    const [first, last] = [sorted[0] ?? '', sorted.at(-1) ?? '']
    await this.lease.publish({ deleting: [first, last] })
    const isStillOld = (object: ListedObject): boolean =>
      pickedNames.has(object.name) && object.modifiedMs <= this.#verdictOf(object).horizonMs
    const doomed: ListedObject[] = []
    for await (const { objects } of this.#pages(start)) {
      doomed.push(...objects.filter(isStillOld))
      if ((objects.at(-1)?.name ?? '') >= last) break
    }

    const names = doomed.map(({ name }) => name)
    // A shutdown waits for this request, since nobody could tell when an abandoned one has ended.
    const kept = await this.bucket.deleteMany(names, this.lease.signal)
    await this.lease.publish({ deleting: undefined })
    this.refused.count += kept.size
    this.refused.reason = [...kept.values()].at(-1) ?? this.refused.reason
    const deleted = doomed.filter(({ name }) => !kept.has(name))
    this.#report(deleted)
    return new Set(deleted.map(({ name }) => name))
  }

  #report(deleted: ListedObject[]): void {
    for (const reason of ['size', 'ttl'] as const) {
      const objects = deleted.filter(
        (object) => object.modifiedMs <= this.#verdictOf(object).expiryMs === (reason === 'ttl'),
      )
      const agesMs = objects.map(({ modifiedMs }) => this.bucket.nowMs() - modifiedMs)
      const freedBytes = objects.reduce((sum, { bytes }) => sum + bytes, 0)
      this.events.evicted(reason, agesMs, freedBytes)
    }
  }

  async *#pages(start?: string): AsyncGenerator<Page> {
    const { names } = this.bucket
    for await (const page of this.bucket.pages(names.root, start, this.signal)) {
      yield { ...page, objects: page.objects.filter(({ name }) => names.isEntry(name)) }
    }
  }

  #termsOf({ name }: ListedObject): Terms {
    return this.bucket.names.termsOf(name, this.#rules)
  }

  #verdictOf(object: ListedObject): Verdict {
    const spared = { horizonMs: -Infinity, expiryMs: -Infinity, tiedBytes: 0 }
    return this.#plan.get(this.#termsOf(object)) ?? spared
  }

  #emptyCensuses(): Censuses {
    const empty = (): Census => ({ bytes: 0, entries: 0, oldestMs: this.bucket.nowMs() })
    return { ...empty(), ofRules: this.#rules.all.map(empty) }
  }

  #count(censuses: Censuses, objects: ListedObject[]): void {
    for (const object of objects) {
      const { rules, isInShare } = this.#termsOf(object)
      const ofRules = rules.flatMap((rule) => censuses.ofRules[rule] ?? [])
      for (const census of [censuses, ...ofRules]) {
        census.bytes += object.bytes
        census.entries++
        // It says how long entries survive, and a download can outlast all those beside the share.
        if (isInShare && census === censuses) continue
        census.oldestMs = Math.min(census.oldestMs, object.modifiedMs)
      }
    }
  }
}
