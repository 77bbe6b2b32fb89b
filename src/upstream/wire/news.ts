/** What an aria-cache tells a server in front of it, in answer to each probe. */
import { z } from 'zod'
import { type Identity, isAllowed } from '../../auth/identity.js'
import type { LogFile, Logged } from '../../cache/removals/log-file.js'
import { patternsBelow, type Removal, removalSchema, toldId } from '../../cache/removals/removal.js'
import { blake3Of } from '../../content/blake3.js'
import { matchesPattern, namespaceBelow } from '../../store/namespace.js'
import { writerVia } from '../../store/writers.js'

/** On a probe: the `cursor` of the last news. */
export const AFTER = 'x-aria-cache-after'

const patterns = z.array(z.string()).optional()

export const rightsSchema = z.object({
  prefix: z.string().describe("The namespace in the probe's URL"),
  grants: z.object({ read: patterns, write: patterns, 'write-blobs': patterns }),
})

export const newsSchema = z.object({
  nowMs: z.number(),
  rights: rightsSchema,
  cursor: z.string(),
  removals: z
    .array(removalSchema)
    .describe('The purges and deletes since the cursor that was sent'),
})

export type Rights = z.output<typeof rightsSchema>
export type News = z.output<typeof newsSchema>

/** Whether the link may do that in a namespace of ours. Unknown rights allow trying. */
export function may(
  rights: Rights | undefined,
  scope: keyof Rights['grants'],
  namespace: string,
): boolean {
  return !rights || isAllowed(rights, scope, namespaceBelow(rights.prefix, namespace))
}

/** The removal by a clock that is `leadMs` ahead. */
export function byClockAhead(removal: Removal, leadMs: number): Removal {
  const { atMs, sinceMs, untilMs } = removal
  const shifted = (ms: number | undefined) => (ms === undefined ? ms : ms + leadMs)
  return { ...removal, atMs: atMs + leadMs, sinceMs: shifted(sinceMs), untilMs: shifted(untilMs) }
}

export interface Follower extends Pick<Identity, 'name' | 'grants'> {
  prefix: string
  cursor: string
}

export function newsFor(log: LogFile, follower: Follower): News {
  const { admin: _, ...grants } = follower.grants
  const rights = rightsSchema.parse({ prefix: follower.prefix, grants })
  // One that may read more than before has removals to catch up on.
  const view = blake3Of(JSON.stringify([log.id, rights.prefix, grants.read])).slice(0, 12)
  const [seenView, seenCount] = follower.cursor.split('-')
  const after = seenView === view && Number(seenCount) <= log.count ? Number(seenCount) : 0
  const removals = log.removals.flatMap(
    (one) => (one.number > after && asSeenBy(follower, one)) || [],
  )
  return { nowMs: Date.now(), rights, cursor: `${view}-${log.count}`, removals }
}

/** In the follower's own namespaces, or undefined if it is of none that the follower may read. */
function asSeenBy(follower: Follower, logged: Logged): Removal | undefined {
  const { number: _, pending: __, hashes, ...removal } = logged
  const { prefix, name, grants } = follower
  const { namespace, patterns: lists = [], there } = removal
  const readable = patternsBelow(there?.prefix ?? '', grants.read ?? [])
  const mayConcern = lists.every((list) =>
    list.some((one) => readable.some((other) => mayOverlap(one, other))),
  )
  if (hashes !== undefined || !mayConcern) return undefined
  const own = prefix === '' ? namespace : namespace?.slice(prefix.length + 1)
  if (namespace !== undefined) {
    if (namespaceBelow(prefix, own ?? '') !== namespace) return undefined
    if (!isAllowed(follower, 'read', namespace)) return undefined
  }
  return {
    ...removal,
    id: toldId(removal),
    namespace: own,
    there: there
      ? { prefix: namespaceBelow(there.prefix, prefix), name: writerVia(name, there.name) }
      : { prefix, name },
  }
}

/** Whether a namespace could match both patterns. */
function mayOverlap(a: string, b: string): boolean {
  if (!a.includes('*') || !b.includes('*')) return matchesPattern(a, b) || matchesPattern(b, a)
  const [startOfA = '', startOfB = ''] = [a, b].map((pattern) => pattern.split('*')[0])
  return startOfA.startsWith(startOfB) || startOfB.startsWith(startOfA)
}
