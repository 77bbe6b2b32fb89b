import type { MemoryBudget } from '../cache/memory-budget.js'
import type { RemovalLog } from '../cache/removals/removal-log.js'
import type { Codec } from '../content/codec.js'
import type { DigestFunction } from '../content/digest.js'
import type { SizeLimit } from '../content/upload.js'
import type { Entries } from '../store/entries.js'
import type { EntryKey } from '../store/key.js'
import type { UpstreamStore } from './link/upstream-store.js'
import type { Marks } from './marks.js'
import type { SendQueue } from './sending/send-queue.js'

/** A client should not wait long to hear that it may have an entry that is at hand. */
export const PATIENCE_MS = 2000
/** How long an entry is served when the upstream could not say. */
export const UNDECIDED_MS = 1000

/** Why a write that was acknowledged here does not reach the upstream. */
export const DROP_REASONS = {
  full: 'the queue is full',
  gone: 'it was evicted or deleted here first',
  incomplete: 'a blob that it needs is neither here nor there',
  refused: 'the upstream will never accept it',
  forbidden: 'the link may not write there',
  moved: 'it was written for another upstream',
  purged: 'it was purged or deleted there first',
  conflict: 'the upstream has another result, which may be newer',
  unsupported: 'the upstream has no place for such an entry',
  damaged: "its line in the queue's file is damaged",
} as const
export type DropReason = keyof typeof DROP_REASONS

export interface UpstreamReports {
  dropped(reason: DropReason, key?: EntryKey): void
  warning(message: string): void
}

/** What the primary's work for the upstream is done with. */
export interface UpstreamParts {
  upstream: UpstreamStore
  store: Entries
  removals: RemovalLog
  marks: Marks
  queue: SendQueue
  /** Other replicas have this store too, and queues of their own. */
  isShared: boolean
  codec: Codec
  memory: MemoryBudget
  digests: readonly DigestFunction[]
  blobLimit(namespace: string): SizeLimit
  /** The most that a namespace's entries can take. */
  roomBytes(namespace: string): number
  maxAgeMs: number
  sendsWrites: boolean
  fallbacksOf(namespace: string): readonly string[]
  hasCredential(): boolean
  reports: UpstreamReports
}
