/** What only the cache can say of a miss: what has become of this very result. */
import type { Database } from '../../database/database.js'
import { matchesPattern } from '../../store/namespace.js'
import type { ActionTraffic, Traffic } from '../news.js'
import type { Cause } from '../schemas/builds.js'
import type { Run } from './runs.js'

export interface StoredResult {
  namespace: string
  action: string
  writer: string
  storedMs: number
}

/** Questions to the cache, each answered for every result in turn. */
export interface CacheQuestions {
  wereRemoved(results: StoredResult[]): Promise<boolean[]>
  arePresent(results: StoredResult[]): Promise<boolean[]>
}

type Known = Pick<
  Run,
  'action' | 'namespace' | 'firstBuild' | 'firstMs' | 'storedBuild' | 'storedMs' | 'writer'
> & { earlierStoredMs: number | null }

/** A much-used action has a run in every namespace. Those that say least are left out. */
const MAX_KNOWN_RUNS = 5000

/** By action, for those of the misses that have been seen before. Ask before their traffic is noted. */
export async function verdictsOn(
  misses: readonly ActionTraffic[],
  { sender, reach }: Traffic,
  build: number,
  database: Database,
  cache: CacheQuestions,
): Promise<Map<string, Cause>> {
  const missedMs = new Map(misses.map(({ action, atMs }) => [action, atMs]))
  const known = await database.query<Known>(
    `select action, namespace, first_build, first_ms, stored_build, stored_ms, earlier_stored_ms,
      writer from runs where action among(?)
      order by namespace in (select value from list(?)) desc, writer is null limit ${MAX_KNOWN_RUNS}`,
    ...[[...missedMs.keys()], [sender.namespace, ...reach.fallbacks]],
  )
  const verdicts = new Map<string, Cause>()
  const [lost, elsewhere]: [StoredResult[], StoredResult[]] = [[], []]
  for (const run of known) {
    const { action, namespace } = run
    const isSearched = namespace === sender.namespace || reach.fallbacks.includes(namespace)
    if (!isSearched && !reach.readable.some((one) => matchesPattern(one, namespace))) continue
    const atMs = missedMs.get(action) ?? 0
    // Another worker may have reported this build's upload before its miss.
    const isEarlier = run.storedBuild !== build && (run.storedMs ?? Infinity) <= atMs
    const storedMs = isEarlier ? run.storedMs : run.earlierStoredMs
    const stored = isSearched ? lost : elsewhere
    if (storedMs && storedMs <= atMs)
      stored.push({ namespace, action, writer: run.writer ?? '', storedMs })
    else if (run.firstBuild !== build && run.firstMs <= atMs)
      verdicts.set(action, { kind: 'never-stored' })
  }
  const [arePresent, wereRemoved] = await Promise.all([
    elsewhere.length > 0 ? cache.arePresent(elsewhere) : [],
    lost.length > 0 ? cache.wereRemoved(lost) : [],
  ])
  for (const [at, { action, namespace }] of elsewhere.entries())
    if (arePresent[at]) verdicts.set(action, { kind: 'other-namespace', namespace })
  for (const { action } of lost) verdicts.set(action, { kind: 'evicted' })
  // A hit through a fallback is a run in both namespaces, and a purge names only one.
  for (const [at, { action }] of lost.entries())
    if (wereRemoved[at]) verdicts.set(action, { kind: 'purged' })
  for (const { action, lookup } of misses)
    if (lookup === 'incomplete') verdicts.set(action, { kind: 'incomplete' })
  return verdicts
}
