/** A purge or a delete, as a rule that says of any entry whether it was meant. */
import { randomBytes } from 'node:crypto'
import { z } from 'zod'
import { blake3Of } from '../../content/blake3.js'
import { isHash } from '../../content/digest.js'
import { type EntryKey, KINDS, type Kind } from '../../store/key.js'
import { matchesPattern, namespaceBelow } from '../../store/namespace.js'
import { matchesWriter, writerThere } from '../../store/writers.js'

export const removalSchema = z.object({
  id: z.string().max(32),
  /** It is of what was first written by then. */
  atMs: z.number(),
  /** An admin has made it. The log forgets these last. */
  isPurge: z.boolean().optional(),
  kind: z.enum(KINDS).optional(),
  key: z.string().optional(),
  namespace: z.string().optional(),
  /** A namespace must match one pattern of each list. */
  patterns: z.array(z.array(z.string())).optional(),
  writer: z.string().optional(),
  sinceMs: z.number().optional(),
  untilMs: z.number().optional(),
  /** For one that another server made: its namespace that ours are below, and its name for us. */
  there: z.object({ prefix: z.string(), name: z.string() }).optional(),
})

export type Removal = z.output<typeof removalSchema>

/** An entry that might come from another server, or go there. */
export interface Candidate {
  key: EntryKey
  writer: string
  /** Undefined if that server does not say. */
  firstMs: number | undefined
}

export function newRemoval(conditions: Omit<Removal, 'id' | 'atMs'>): Removal {
  return { ...conditions, id: randomBytes(9).toString('base64url'), atMs: Date.now() }
}

/** An id as `newRemoval` makes them, and never one from `toldId`. */
export const OWN_ID = /^[\w-]*$/

/** The id that readers of the log see. With the real one, they could log another removal in its place. */
export function toldId({ id }: Pick<Removal, 'id'>): string {
  return OWN_ID.test(id) ? `~${blake3Of(id).slice(0, 16)}` : id
}

/** The stored name for a key that a person gave. Bazel prints a digest as HASH/SIZE. */
export function storedName(kind: Kind, key: string): string {
  const hash = key.toLowerCase().replace(/\/\d+$/, '')
  return (kind === 'cas' || kind === 'ac') && isHash(hash) ? hash : key
}

/** Another server's patterns, for a server at which that one's default namespace is `prefix` itself. */
export function patternsBelow(prefix: string, patterns: readonly string[]): string[] {
  return patterns.flatMap((pattern) =>
    prefix !== '' && pattern !== '' && matchesPattern(pattern, '')
      ? [prefix, namespaceBelow(prefix, pattern)]
      : [namespaceBelow(prefix, pattern)],
  )
}

/** Whether an entry meets every condition, leaving aside when the removal was made. */
export function selects(removal: Removal, key: EntryKey, writer: string, timeMs: number): boolean {
  const { kind = key.kind, namespace = key.namespace, patterns = [], there } = removal
  const { sinceMs = -Infinity, untilMs = Infinity } = removal
  const named = there ? namespaceBelow(there.prefix, key.namespace) : key.namespace
  return (
    key.kind === kind &&
    key.namespace === namespace &&
    (removal.key === undefined || key.name === storedName(kind, removal.key)) &&
    timeMs >= sinceMs &&
    timeMs < untilMs &&
    patterns.every((list) => list.some((pattern) => matchesPattern(pattern, named))) &&
    (removal.writer === undefined ||
      matchesWriter(removal.writer, there ? writerThere(writer, there.name) : writer))
  )
}

/** Whether the removal was meant for it. One of unknown age has to be named by its key. */
export function covers(removal: Removal, { key, writer, firstMs }: Candidate): boolean {
  if (firstMs === undefined && removal.key === undefined) return false
  const timeMs = firstMs ?? removal.atMs
  return timeMs <= removal.atMs && selects(removal, key, writer, timeMs)
}

/** The log, as each worker calls it. */
export interface RemovalCalls {
  record(removal: Removal): Promise<void>
  isRemoved(candidate: Candidate): Promise<boolean>
  /** Deletes an entry that was stored just now, if a removal has overtaken it. */
  settle(candidate: Candidate): Promise<void>
}
