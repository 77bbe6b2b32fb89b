import type { Codec } from '../content/codec.js'
import type { DigestFunction } from '../content/digest.js'
import type { SizeLimit, Upload } from '../content/upload.js'
import type { WriteOptions } from '../store/entries.js'
import type { Kind } from '../store/key.js'
import type { Caller } from './caller.js'
import type { SavingsCalls } from './chunks/savings.js'
import type { SplicedEntries } from './chunks/spliced-entries.js'
import type { CacheEvents } from './events.js'
import type { HeldUploads, InTurn } from './other-workers.js'
import type { Attributes } from './provenance.js'
import type { RemovalCalls } from './removals/removal.js'
import type { ResultTaskRunner } from './result-task-runner.js'
import type { Transfers } from './transfers.js'

export type ConflictPolicy = 'keep-first' | 'reject' | 'overwrite'

/** What the rules for each kind of entry work with. */
export interface CacheContext {
  events: CacheEvents
  store: SplicedEntries
  transfers: Transfers
  codec: Codec
  removals: RemovalCalls
  savings: SavingsCalls
  /** Undefined in a worker that is the only one. */
  uploadsElsewhere: HeldUploads | undefined
  inTurn: InTurn
  resultTasks: ResultTaskRunner
  digests: readonly DigestFunction[]
  blobLimit(namespace: string): SizeLimit
  conflictPolicy: ConflictPolicy
  hotBytes: number
}

/** Counts a lookup as a hit or a miss, and passes its result on. */
export function counted<Found>(
  { events }: CacheContext,
  caller: Caller,
  kind: Kind,
  found: Found | undefined,
): Found | undefined {
  const outcome = found === undefined ? 'misses' : 'hits'
  if (caller.counts === 'never' || (caller.counts === 'if-hit' && outcome === 'misses'))
    return found
  events.lookedUp(caller, kind, outcome)
  return found
}

/** What an entry says of its write. `own` is what the protocol stores beside the content. */
export function stampOf(
  { name, writer = name, attributes }: Caller,
  own?: Attributes,
): Pick<WriteOptions, 'writer' | 'attributes'> {
  return { writer, attributes: (attributes ?? own) && JSON.stringify({ ...attributes, ...own }) }
}

export function writeOptions(
  caller: Caller,
  { declaredBytes }: Upload,
  own?: Attributes,
): WriteOptions {
  const { writer, attributes } = stampOf(caller, own)
  return { writer, attributes, declaredBytes, isOpenEnded: declaredBytes === undefined }
}

export function smallerLimit(a: SizeLimit, b: SizeLimit): SizeLimit {
  return a.bytes <= b.bytes ? a : b
}
