/** When entries leave a store, least recently used first. */
export interface EvictionPolicy {
  maxBytes: number
  /** The share of `maxBytes` at which eviction starts. */
  highWatermark: number
  /** The share of `maxBytes` at which it stops. */
  lowWatermark: number
  intervalMs: number
  /** How long an entry may go unused. */
  ttlMs?: number
  rules?: readonly NamespaceRule[]
  /** The part of `maxBytes` that only readers' downloads may use. The watermarks apply to each part. */
  readerShareBytes?: number
}

/** The part of a store that is not set aside for readers' downloads. */
export function writersBytesOf({ maxBytes, readerShareBytes = 0 }: EvictionPolicy): number {
  return maxBytes - readerShareBytes
}

/** Limits for the namespaces that match a pattern. */
export interface NamespaceRule {
  match: string
  /** For all of them together. The watermarks apply to it. */
  maxBytes?: number
  ttlMs?: number
}

export type Lifetimes = Pick<EvictionPolicy, 'ttlMs' | 'rules'>

export type EvictionReason = 'size' | 'ttl'

const MAX_USE_LAG_MS = 10 * 60_000

/** Infinity if nothing expires. */
export function shortestTtlMs({ ttlMs, rules = [] }: Lifetimes): number {
  return Math.min(ttlMs ?? Infinity, ...rules.map((rule) => rule.ttlMs ?? Infinity))
}

/** How far a recorded last use may lag behind the real one, since uses are throttled. */
export function useLagMs(policy: Lifetimes): number {
  return Math.min(MAX_USE_LAG_MS, shortestTtlMs(policy) / 20)
}
