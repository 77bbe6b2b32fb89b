import type { Work } from '../concurrency/sharing/work.js'
import type { EntryKey, Kind } from '../store/key.js'

/** A label from `protocols/index.ts`. */
export type Protocol = string

/** An authorised request, as the cache rules see it. */
export interface Caller {
  protocol: Protocol
  namespace: string
  /** Where a read goes on to after a miss, in order. The credential may read each of them. */
  fallbacks: readonly string[]
  /** The credential's name, recorded as the writer. */
  name: string
  /** What holds the memory and the transfer slots for it. */
  work: Work
  /** Set by a client that makes several lookups for one action, so that the action counts once. */
  counts?: 'if-hit' | 'never'
  /** A result must be in `namespace` itself. Its blobs may still be in the fallbacks. */
  isExact?: boolean
  /** It may store no blob here. Set only where there is a readers' share. */
  cannotUpload?: boolean
}

export function keyFor(
  { namespace }: Pick<Caller, 'namespace'>,
  kind: Kind,
  name: string,
): EntryKey {
  return { kind, namespace, name }
}
