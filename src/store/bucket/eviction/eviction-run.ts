import { setTimeout } from 'node:timers/promises'
import { NamespaceRules, type Terms } from '../../eviction/namespace-rules.js'
import type { EvictionPolicy } from '../../eviction/policy.js'
import type { StoreEvents } from '../../status.js'
import { deleteMany } from '../s3/batch-delete.js'
import { type Bucket, type ListedObject, STRAGGLER_MS } from '../s3/bucket.js'
import { EvictionPlan, isPicked, type Verdict } from './eviction-plan.js'
import { advanced, type HorizonList } from './horizons.js'
import type { Lease } from './lease.js'
import { type Census, MAX_STATE_AGE_MS } from './shared-state.js'

const MIN_NOTICE_MS = MAX_STATE_AGE_MS + 1500
const MAX_NOTICE_MS = 10 * 60_000

/** Of the whole bucket, and of each namespace rule in its order. */
export interface Censuses extends Census {
  ofRules: Census[]
}

/** One scan of the bucket and, if it calls for one, one eviction. It holds a page at a time. */
export class EvictionRun {
  /** Objects that S3 would not delete, with the last reason that it gave. */
  readonly refused = { count: 0, reason: '' }
  /** How long it took to list the bucket once. */
  listingMs = 0
  readonly #rules: NamespaceRules
  #plan = new Map<Terms, Verdict>()

  constructor(
    private readonly bucket: Bucket,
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
    for await (const page of this.#pages()) {
      for (const object of page) plan.add(this.#termsOf(object), object)
      this.#count(censuses, page)
    }
    this.listingMs = performance.now() - startedAt
    this.#plan = plan.decide(this.#nowMs())
    if (this.#plan.size === 0) return censuses

    // Replicas get notice, to hear of the horizons and to save what they have used since them.
    const horizons: HorizonList = [...this.#plan].map(([{ rules }, { horizonMs }]) => [
      rules.flatMap((rule) => this.#rules.all[rule]?.match ?? []),
      horizonMs,
    ])
    await this.lease.publish(advanced(this.lease.state, horizons))
    const ageMs = this.#nowMs() - Math.max(...horizons.map(([, timeMs]) => timeMs))
    const noticeMs = Math.min(Math.max(MIN_NOTICE_MS, ageMs / 1000), MAX_NOTICE_MS)
    await setTimeout(noticeMs, undefined, { signal: this.signal })
    return this.#evict()
  }

  async #evict(): Promise<Censuses> {
    const censuses = this.#emptyCensuses()
    let previous: string | undefined
    for await (const page of this.#pages()) {
      const picked = page.filter((object) => isPicked(object, this.#verdictOf(object)))
      const deleted = picked.length > 0 ? await this.#delete(picked, previous) : undefined
      this.#count(
        censuses,
        page.filter(({ name }) => !deleted?.has(name)),
      )
      previous = page.at(-1)?.name ?? previous
    }
    return censuses
  }

  /**
   * S3 cannot delete on condition that an object is untouched. So we name the range, and only then
   * look again, while a replica first touches and only then reads the range. One sees the other.
   */
  async #delete(picked: ListedObject[], after: string | undefined): Promise<Set<string>> {
    const [first, last] = [picked[0]?.name ?? '', picked.at(-1)?.name ?? '']
    await this.lease.publish({ deleting: [first, last] })
    const pickedNames = new Set(picked.map(({ name }) => name))
    const isStillOld = (object: ListedObject): boolean =>
      pickedNames.has(object.name) && object.modifiedMs <= this.#verdictOf(object).horizonMs
    const doomed: ListedObject[] = []
    for await (const page of this.#pages(after)) {
      doomed.push(...page.filter(isStillOld))
      if ((page.at(-1)?.name ?? '') >= last) break
    }

    const doubt = { hasArisen: false }
    // A shutdown waits for this request, since nobody could tell when an abandoned one has ended.
    const { signal } = this.lease
    const names = doomed.map(({ name }) => name)
    const kept = await deleteMany(this.bucket, names, { signal, doubt })
    if (doubt.hasArisen) await setTimeout(STRAGGLER_MS, undefined, { signal })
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
      const agesMs = objects.map(({ modifiedMs }) => this.#nowMs() - modifiedMs)
      this.events.evicted(
        reason,
        agesMs,
        objects.reduce((sum, { bytes }) => sum + bytes, 0),
      )
    }
  }

  async *#pages(after?: string): AsyncGenerator<ListedObject[]> {
    for await (const page of this.bucket.pages(this.bucket.names.root, after, this.signal)) {
      yield page.filter(({ name }) => this.bucket.names.isEntry(name))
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
    const empty = (): Census => ({ bytes: 0, entries: 0, oldestMs: this.#nowMs() })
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

  #nowMs(): number {
    return this.bucket.connection.nowMs()
  }
}
