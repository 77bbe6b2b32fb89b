import type { RuleUse } from './eviction/namespace-rules.js'
import type { EvictionReason } from './eviction/policy.js'

export interface Usage {
  entries: number
  /** What counts against `maxBytes`. */
  storedBytes: number
  logicalBytes: number
  maxBytes: number
}

/** What the probes, the metrics and the dashboard ask of a store. */
export interface StoreStatus {
  usage(): Usage
  /** One for each of the policy's namespace rules, in their order. */
  ruleUses(): readonly RuleUse[]
  /** Set while it is broken in a way that it cannot mend. Anyone may be shown the text. */
  readonly fault: string | undefined
  /** The disk space that writes in flight hold. */
  readonly reservedBytes: number
}

/** What happens in a store without any request asking for it. */
export interface StoreEvents {
  /** `agesMs` has each evicted entry's time since its last use. */
  evicted(reason: EvictionReason, agesMs: readonly number[], bytes: number): void
  corrupt(entries: number, detail: string): void
  writerRestarted(cause: string): void
  warning(message: string): void
}
