import type { Kind } from '../store/key.js'
import type { Caller } from './caller.js'

/** An action whose outputs came out differently a second time. */
export interface Discrepancy {
  namespace: string
  action: string
  /** If its client has named one. */
  target?: string
  outputs: readonly string[]
  /** The names of the credentials that were involved. */
  by: string[]
}

/** The content of one request, as it was on the wire. */
export interface Moved {
  receivedBytes: number
  sentBytes: number
}

/** What requests do to the cache. Most requests report something, so each of these must be cheap. */
export interface CacheEvents {
  lookedUp(caller: Caller, kind: Kind, outcome: 'hits' | 'misses'): void
  /** A hit has spared a build of `durationMs`, if its writer said how long that took. */
  savedTime(caller: Caller, durationMs: number | undefined): void
  /** A result was a miss because a blob that it needs is gone. */
  incompleteResult(): void
  /** A blob was stored as a list. `savedBytes` of it were in chunks that the cache had already. */
  spliced(caller: Caller, blobBytes: number, savedBytes: number): void
  digestMismatch(): void
  conflict(discrepancy: Discrepancy): void
}
