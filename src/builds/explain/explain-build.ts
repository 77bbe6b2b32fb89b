/** Gives each miss of a build its causes, and the build its summary. */
import { BATCH_ROWS, type Database } from '../../database/database.js'
import { matchesPattern } from '../../store/namespace.js'
import { slotOf } from '../fingerprints.js'
import type { Reach } from '../news.js'
import type { BuildRow } from '../records/build-rows.js'
import type { Run } from '../records/runs.js'
import type { Cause, Summary } from '../schemas/builds.js'
import { InputChanges } from './input-changes.js'
import { RootCauses } from './root-causes.js'
import { changesSinceClosest, type Facts } from './run-changes.js'

const MAX_EARLIER_RUNS = 8
const [MAX_SLOWEST, MAX_NONDETERMINISTIC] = [10, 50]
const FACTS = 'command, input_root, inputs, tools'

interface Miss extends Facts, Pick<Run, 'action' | 'ranMs'> {
  target: string
  mnemonic: string
  atMs: number
  verdict: string | null
  causes: string | null
  slot: string | null
  varies: number | null
}

type Earlier = Facts & Pick<Run, 'slot' | 'action' | 'firstMs' | 'storedMs'>

export async function explainBuild(database: Database, serial: number): Promise<void> {
  const sql = 'select namespace, reach, revision from builds where serial = ?'
  const [build] = await database.query<BuildRow & { revision: number }>(sql, serial)
  if (!build) return
  const explainer = new Explainer(database, serial, await namespacesOf(database, build))
  const roots = new RootCauses()
  const others: Omit<Summary, `rootCause${string}`> = {
    slowest: [],
    nondeterministic: [],
    nondeterministicCount: 0,
  }
  for (let after = ''; ; ) {
    const misses = await database.query<Miss>(
      `select misses.action, target, mnemonic, at_ms, verdict, causes, slot, ran_ms, varies, ${FACTS}
        from misses left join runs on runs.action = misses.action and namespace = ?
        where build = ? and misses.action > ? order by misses.action limit ${BATCH_ROWS}`,
      ...[build.namespace, serial, after],
    )
    if (misses.length === 0) break
    after = misses.at(-1)?.action ?? ''
    const all = await explainer.causesOf(misses)
    const changed = misses.flatMap(({ action, target, mnemonic, ranMs, varies, causes }, at) => {
      roots.add(target, all[at] ?? [])
      if (ranMs) others.slowest.push({ target, mnemonic, ranMs })
      if (varies && others.nondeterministicCount++ < MAX_NONDETERMINISTIC)
        others.nondeterministic.push({ target, mnemonic })
      const text = JSON.stringify(all[at])
      return text === causes ? [] : { build: serial, action, causes: text }
    })
    others.slowest = others.slowest.sort((a, b) => b.ranMs - a.ranMs).slice(0, MAX_SLOWEST)
    await database.insert('misses', changed, replacing('build, action', 'causes'))
  }
  const summary = JSON.stringify({ ...roots.summary(), ...others } satisfies Summary)
  await database.insert('summaries', [{ build: serial, summary }], replacing('build', 'summary'))
  const noting = 'update builds set explained_revision = ? where serial = ?'
  await database.query(noting, build.revision, serial)
}

function replacing(key: string, column: string): string {
  return `on conflict (${key}) do update set ${column} = excluded.${column}`
}

/** Those whose runs a build is compared with: its own first, and all that its credential may read. */
async function namespacesOf(database: Database, { namespace, reach }: BuildRow): Promise<string[]> {
  const { fallbacks = [], readable = [] }: Partial<Reach> = JSON.parse(reach ?? '{}')
  const sql = 'select distinct namespace from builds where namespace is not null'
  const known = await database.query<{ namespace: string }>(sql)
  const others = known
    .map((one) => one.namespace)
    .filter((one) => readable.some((pattern) => matchesPattern(pattern, one)))
  return [...new Set([namespace ?? '', ...fallbacks, ...others])]
}

class Explainer {
  readonly #inputs: InputChanges

  constructor(
    private readonly database: Database,
    private readonly build: number,
    private readonly namespaces: string[],
  ) {
    this.#inputs = new InputChanges(database)
  }

  async causesOf(misses: readonly Miss[]): Promise<Cause[][]> {
    const verdicts = misses.map(({ verdict }): Cause[] => JSON.parse(verdict ?? '[]'))
    // That nobody has uploaded it does not say what sets it apart from the runs that were stored.
    const open = misses.filter(
      (_, at) => (verdicts[at]?.[0]?.kind ?? 'never-stored') === 'never-stored',
    )
    const earlier = await this.#earlierRuns(open)
    const changes = new Map<Miss, Cause[]>()
    const compare = async (miss: Miss): Promise<void> => {
      const runs = (earlier.get(miss.slot ?? '') ?? []).filter(
        (run) =>
          run.action !== miss.action && run.firstMs <= miss.atMs && (run.storedMs || !miss.verdict),
      )
      changes.set(miss, await changesSinceClosest(miss, runs, this.#inputs))
    }
    await Promise.all(open.map(compare))
    const all = misses.map((miss, at) => [...(verdicts[at] ?? []), ...(changes.get(miss) ?? [])])
    const hasRun = await this.#targetsThatHaveRun(misses.filter((_, at) => all[at]?.length === 0))
    return misses.map(({ target, mnemonic }, at) => {
      if (all[at]?.length) return all[at]
      return [{ kind: hasRun.has(slotOf(target, mnemonic, undefined)) ? 'unknown' : 'new' }]
    })
  }

  /** By slot, the most recent first. */
  async #earlierRuns(misses: readonly Miss[]): Promise<Map<string, Earlier[]>> {
    const slots = new Set(misses.flatMap(({ command, slot }) => (command && slot ? slot : [])))
    const bySlot = new Map([...slots].map((slot) => [slot, [] as Earlier[]]))
    if (slots.size === 0) return bySlot
    const runs = await this.database.query<Earlier>(
      `select slot, runs.action, nullif(runs.namespace, ?) as namespace, first_ms, stored_ms, ${FACTS} from (
          select action, namespace, row_number() over (partition by slot order by last_ms desc) as place
          from runs where slot in (select value from list(?))
            and namespace in (select value from list(?)) and first_build <> ? and first_ms <= ?
        ) as recent join runs on runs.action = recent.action and runs.namespace = recent.namespace
        where place <= ${MAX_EARLIER_RUNS} order by place`,
      ...[this.namespaces[0] ?? '', [...slots], this.namespaces, this.build, lastOf(misses)],
    )
    for (const run of runs) bySlot.get(run.slot)?.push(run)
    return bySlot
  }

  async #targetsThatHaveRun(misses: readonly Miss[]): Promise<Set<string>> {
    if (misses.length === 0) return new Set()
    const found = await this.database.query<{ value: string }>(
      `select wanted.value from list(?) as wanted where exists (
        select 1 from runs where slot >= wanted.value and slot < wanted.value || 'g'
          and namespace in (select value from list(?)) and first_build <> ? and first_ms <= ?)`,
      [...new Set(misses.map(({ target, mnemonic }) => slotOf(target, mnemonic, undefined)))],
      ...[this.namespaces, this.build, lastOf(misses)],
    )
    return new Set(found.map(({ value }) => value))
  }
}

function lastOf(misses: readonly Miss[]): number {
  return Math.max(...misses.map(({ atMs }) => atMs))
}
