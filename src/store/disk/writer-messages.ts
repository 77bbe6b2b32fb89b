/** What the serving thread and the store's writer say to each other. */
import type { Compression } from '../../content/zstd/engine.js'
import type { ErrorCode } from '../../errors.js'
import type { Authorship } from '../entries.js'
import type { RuleUse } from '../eviction/namespace-rules.js'
import type { EvictionPolicy, EvictionReason } from '../eviction/policy.js'
import type { PackedKey } from '../key.js'
import type { RecordHeader } from '../record.js'
import type { Claim } from './folder/folder.js'
import type { Change, Place } from './format/index-entry.js'
import type { Part } from './writer/folder-watch.js'

export interface WriterSetup {
  dir: string
  salt: number
  policy: EvictionPolicy
  compression: Compression
  /** The serving thread writes these two: the bytes that uploads hold, and the commits it has seen. */
  reserved: BigInt64Array
  commitsSeen: BigInt64Array
}

/** The writer's first message, before which it touches no file. */
export interface Opening {
  claim: Claim
  /** What has changed under the writers before it. */
  changedParts: Part[]
}

export interface Writing {
  usedMs: number
  ifAbsent: boolean
  replacing: Authorship | undefined
}

/** Its payload is the next `bytes` of the batch's `payloads`. */
export interface Append extends Writing {
  op: 'append'
  key: PackedKey
  writer: string
  attributes: string | undefined
  bytes: number
  /** Set when the payload is a zstd frame, and not plain content. */
  logicalBytes: number | undefined
}

export interface Reclaim {
  targetBytes: number
  /** The number of the namespace rule whose entries are to fit. Without it, the whole folder is. */
  rule?: number
  /** By the clock that stamps uses. */
  nowMs: number
}

export type Command =
  | Append
  | ({ op: 'adopt'; uploadPath: string; header: RecordHeader } & Writing)
  | { op: 'delete'; key: PackedKey }
  /** Removes those that have not been rewritten. */
  | { op: 'purge'; entries: [PackedKey, Authorship][] }
  | { op: 'commit' }
  /** Removes an entry that could not be read, unless it has moved or gone since. */
  | { op: 'discard'; key: PackedKey; place: Place }
  | ({ op: 'reclaim' } & Reclaim)
  /** Is answered once all that was sent before has taken effect. */
  | { op: 'barrier' }
  /** Has the writer check the folder now, and not within the next second. */
  | { op: 'look' }
  | { op: 'close' }

export interface Batch {
  commands: Command[]
  /** For each command, the number that its reply carries. */
  ids: number[]
  payloads: Uint8Array
  touches: [PackedKey, number][]
}

/** `outcome` says whether the command stored, or found, something. */
export type Reply = { id: number } & (
  | { outcome: boolean }
  | { failure: { code: ErrorCode; message: string } }
)

export interface WriterState {
  entries: number
  logicalBytes: number
  diskBytes: number
  overheadBytes: number
  capacityBytes: number
  newestUseMs: number
  /** In the order of the policy's rules. */
  ruleUses: readonly RuleUse[]
}

export type Notice =
  /** The first report says that the writer is ready. */
  | { type: 'report'; changes: Change[]; replies: Reply[]; state: WriterState }
  /** The index now holds every change reported so far. */
  | { type: 'committed' }
  | { type: 'segment-removed'; id: number }
  | { type: 'evicted'; reason: EvictionReason; agesMs: readonly number[]; bytes: number }
  | { type: 'corrupt'; entries: number; detail: string }
  /** From now on the writer refuses everything, and waits to be closed. */
  | { type: 'folder-changed'; parts: Part[] }
  | { type: 'index-damaged'; detail: string }
