import { AgeProfile } from '../../eviction/age-profile.js'
import type { NamespaceRules, Terms } from '../../eviction/namespace-rules.js'
import { type EvictionPolicy, writersBytesOf } from '../../eviction/policy.js'
import type { ListedObject } from '../object-store.js'
import { TOUCHES_PER_LIFETIME } from './use-tracker.js'

/** Nothing younger is evicted: times are rounded to seconds, and a hit needs time to download. */
const MIN_AGE_MS = 3000

/** What goes of the objects that share their terms. */
export interface Verdict {
  horizonMs: number
  expiryMs: number
  /**
   * Times are coarse, so many objects can be exactly at the horizon. Only this much of them goes.
   */
  tiedBytes: number
}

interface Group {
  terms: Terms
  profile: AgeProfile
  oldestMs: number
  /** How much of it goes, oldest first, for its age and for the limits. */
  expiredBytes: number
  excessBytes: number
}

/** Takes in a listing of the bucket, and decides what must go. */
export class EvictionPlan {
  readonly #groups = new Map<Terms, Group>()

  constructor(private readonly policy: EvictionPolicy) {}

  add(terms: Terms, { modifiedMs, bytes }: ListedObject): void {
    let group = this.#groups.get(terms)
    if (!group) {
      const profile = new AgeProfile()
      group = { terms, profile, oldestMs: modifiedMs, expiredBytes: 0, excessBytes: 0 }
      this.#groups.set(terms, group)
    }
    group.profile.add(modifiedMs, bytes)
    group.oldestMs = Math.min(group.oldestMs, modifiedMs)
  }

  /** Only for those terms under which something goes. */
  decide(rules: NamespaceRules, nowMs: number): Map<Terms, Verdict> {
    const groups = [...this.#groups.values()]
    const youngestMs = nowMs - MIN_AGE_MS
    // A recorded use can lag by the time between two touches.
    const expiryOf = ({ ttlMs }: Terms) => youngestMs - ttlMs * (1 + 1 / TOUCHES_PER_LIFETIME)
    for (const group of groups)
      group.expiredBytes = group.profile.bytesBefore(expiryOf(group.terms))

    const limits = rules.all.map(({ maxBytes = Infinity }, rule) => ({
      maxBytes,
      members: groups.filter(({ terms }) => terms.rules.includes(rule)),
    }))
    // The narrowest comes first, so that no namespace pays for another's flood. That holds too
    // while the flood is too young to go.
    limits.sort((a, b) => a.members.length - b.members.length || a.maxBytes - b.maxBytes)
    for (const { maxBytes, members } of limits) this.#fit(members, maxBytes)
    this.#fit(
      groups.filter(({ terms }) => !terms.isInShare),
      writersBytesOf(this.policy),
    )

    const plan = new Map<Terms, Verdict>()
    for (const { terms, profile, oldestMs, expiredBytes, excessBytes } of groups) {
      const expiryMs = expiryOf(terms)
      const goneBytes = excessBytes > 0 ? expiredBytes + excessBytes : 0
      const horizonMs = Math.max(expiryMs, Math.min(youngestMs, profile.cutoffFor(goneBytes)))
      const tiedBytes = goneBytes - profile.bytesBefore(horizonMs)
      if (horizonMs >= oldestMs) plan.set(terms, { horizonMs, expiryMs, tiedBytes })
    }
    return plan
  }

  #fit(members: Group[], maxBytes: number): void {
    const left = members.flatMap((group) =>
      [...group.profile.after(group.expiredBytes + group.excessBytes)].map((bucket) => ({
        group,
        ...bucket,
      })),
    )
    const leftBytes = left.reduce((sum, { bytes }) => sum + bytes, 0)
    if (leftBytes <= maxBytes * this.policy.highWatermark) return
    let overBytes = leftBytes - maxBytes * this.policy.lowWatermark
    for (const { group, bytes } of left.sort((a, b) => a.lastUsedMs - b.lastUsedMs)) {
      if (overBytes <= 0) break
      group.excessBytes += Math.min(bytes, overBytes)
      overBytes -= bytes
    }
  }
}

/** Call it once for each object, since it counts down the tied bytes. */
export function isPicked({ modifiedMs, bytes }: ListedObject, verdict: Verdict): boolean {
  if (modifiedMs < verdict.horizonMs || modifiedMs <= verdict.expiryMs) return true
  if (modifiedMs > verdict.horizonMs || verdict.tiedBytes <= 0) return false
  verdict.tiedBytes -= bytes
  return true
}
