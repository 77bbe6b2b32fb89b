import type { Work } from '../concurrency/sharing/work.js'
import type { EntryInfo } from '../store/entries.js'
import type { EntryKey, Kind } from '../store/key.js'
import type { Attributes } from './provenance.js'

/** A label from `protocols/index.ts`. */
export type Protocol = string

/** What is known of the action that a request is for. Whoever watches it says `target`, and the rules the rest. */
export interface ActionNotes {
  target?: string
  /** How long it took to run, if its result says. */
  durationMs?: number
  /** Its result was a miss because a blob that it needs is gone. */
  isIncomplete?: boolean
  /** The result that was sent differs from the stored one. */
  varies?: boolean
}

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
  /** It is another server, which wants a result of `namespace` itself, and looks for its blobs. */
  isExact?: boolean
  /** For a write that another server passes on: who made it, as in store/writers.ts, and when. */
  writer?: string
  firstWrittenMs?: number
  /** They are stored beside whatever it writes. */
  attributes?: Attributes
  /** Whether to store content again that is there already, so that it gets those. */
  renews?(stored: EntryInfo): boolean
  /** It may store no blob here. Set only where there is a readers' share. */
  cannotUpload?: boolean
  notes?: ActionNotes
}

export function keyFor(
  { namespace }: Pick<Caller, 'namespace'>,
  kind: Kind,
  name: string,
): EntryKey {
  return { kind, namespace, name }
}
