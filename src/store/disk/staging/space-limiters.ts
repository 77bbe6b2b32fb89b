import { limitName, NamespaceRules } from '../../eviction/namespace-rules.js'
import { type EvictionPolicy, shortestTtlMs } from '../../eviction/policy.js'
import { namespaceBytesOf, type PackedKey } from '../../key.js'
import { isPackedTwin } from '../../reader-share.js'
import { planSpace, type SpacePlan } from '../space-plan.js'
import type { WriterState } from '../writer-messages.js'
import { type Claimant, Reservation, SpaceLimiter } from './space-limiter.js'

/**
 * The space of the folder, and of each namespace rule that has a `max_size`. The readers' share
 * works like a rule, but lies beside the folder's space and not within it.
 */
export class SpaceLimiters {
  plan: SpacePlan
  readonly folder: SpaceLimiter
  /** `reservedBytes`, for the writer thread to read. */
  readonly reserved = new BigInt64Array(new SharedArrayBuffer(8))
  readonly #ofRule = new Map<number, SpaceLimiter>()
  readonly #readerShare: SpaceLimiter | undefined
  readonly #all: SpaceLimiter[]
  readonly #rules: NamespaceRules
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly policy: EvictionPolicy,
    reclaim: (targetBytes: number, rule?: number) => Promise<boolean>,
    warning: (message: string) => void,
  ) {
    this.plan = planSpace(policy.maxBytes, policy)
    this.#rules = new NamespaceRules(policy)
    const whole = { bytes: policy.maxBytes, description: 'storage.max_size' }
    const reservedChanged = () => Atomics.store(this.reserved, 0, BigInt(this.reservedBytes))
    this.folder = new SpaceLimiter(
      { ...whole, boundsFor: (bytes) => planSpace(bytes, policy) },
      { reclaim, reservedChanged, warning },
    )
    const boundsFor = (bytes: number) => ({
      capacityBytes: bytes,
      shareBytes: 0,
      limitBytes: bytes,
      highBytes: bytes * policy.highWatermark,
      lowBytes: bytes * policy.lowWatermark,
    })
    for (const [at, rule] of this.#rules.all.entries()) {
      if (rule.maxBytes === undefined) continue
      const hasGrace = at === this.#rules.share
      const limit = { bytes: rule.maxBytes, description: limitName(rule), boundsFor, hasGrace }
      const reclaimOwn = (targetBytes: number) => reclaim(targetBytes, at)
      const space = new SpaceLimiter(limit, { reclaim: reclaimOwn, reservedChanged, warning })
      this.#ofRule.set(at, space)
      if (hasGrace) this.#readerShare = space
    }
    this.#all = [...this.#ofRule.values(), this.folder]
  }

  get reservedBytes(): number {
    return this.folder.reservedBytes + (this.#readerShare?.reservedBytes ?? 0)
  }

  get isReclaiming(): boolean {
    return this.#all.some((space) => space.isReclaiming)
  }

  start(): void {
    for (const space of this.#all) space.start()
    if (shortestTtlMs(this.policy) === Infinity) return
    this.#timer = setInterval(() => this.folder.expire(), this.policy.intervalMs).unref()
    this.folder.expire()
  }

  stop(): void {
    clearInterval(this.#timer)
    for (const space of this.#all) space.stop()
  }

  update(state: WriterState): void {
    const { capacityBytes, ruleUses } = state
    if (capacityBytes !== this.plan.capacityBytes) this.plan = planSpace(capacityBytes, this.policy)
    // The rules come first, since what they evict the folder need not take from others.
    for (const [rule, space] of this.#ofRule) {
      const diskBytes = ruleUses[rule]?.storedBytes ?? 0
      const bytes = space === this.#readerShare ? this.plan.shareBytes : space.bounds.capacityBytes
      space.update({ diskBytes, overheadBytes: 0, capacityBytes: bytes })
    }
    // A share that has just been made smaller can hold more than is set aside for it.
    const asideBytes = Math.min(this.#rules.shareBytesIn(ruleUses), this.plan.shareBytes)
    const { diskBytes, overheadBytes } = state
    this.folder.update({ diskBytes: diskBytes - asideBytes, overheadBytes, capacityBytes })
  }

  /** An empty reservation in every space that the key counts toward. */
  holdFor(key: PackedKey, claimant: Claimant): Reservation {
    if (this.#readerShare) {
      const isDownload = isPackedTwin(key)
      // The index can grow by a few pages for a download, and that must not start an eviction.
      this.folder.ignoresWatermark = isDownload
      if (isDownload) return new Reservation(this.#readerShare, { ...claimant, isOpenEnded: false })
    }
    const rules = this.#ofRule.size > 0 ? this.#rules.ofBytes(namespaceBytesOf(key)).rules : []
    let hold = new Reservation(this.folder, claimant)
    for (const rule of rules) {
      const space = this.#ofRule.get(rule)
      if (space) hold = new Reservation(space, claimant, hold)
    }
    return hold
  }

  /** The least `max_size` that applies to a key. */
  capacityFor(key: PackedKey): number {
    let { capacityBytes } = this.plan
    if (this.#ofRule.size === 0) return capacityBytes
    for (const rule of this.#rules.ofBytes(namespaceBytesOf(key)).rules) {
      capacityBytes = Math.min(capacityBytes, this.#rules.all[rule]?.maxBytes ?? Infinity)
    }
    return capacityBytes
  }
}
