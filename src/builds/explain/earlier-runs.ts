/** Finds the runs that a build's misses can be compared with. */
import type { Database } from '../../database/database.js'
import { matchesPattern } from '../../store/namespace.js'
import type { BuildReach } from '../records/build-rows.js'
import type { Run } from '../records/runs.js'

export type Earlier = Pick<
  Run,
  'action' | 'namespace' | 'firstMs' | 'command' | 'inputRoot' | 'inputs' | 'tools'
> & {
  isStored: boolean
  /** A writer has run it, or its result was in the cache. */
  isTrusted: boolean
}

/** Of one action: the latest, and then the latest stored ones if developers' own runs crowd those out. */
const [MAX_RECENT, MAX_STORED] = [8, 4]
/** Tabs part them, which no namespace has. */
const FIELDS = [
  'action',
  'namespace',
  'first_ms',
  'last_ms',
  'coalesce(stored_ms, 0)',
  'vouched',
  'command',
  ...['input_root', 'inputs', 'tools'].map((column) => `coalesce(${column}, '')`),
].join(` || '\t' || `)
/** The parameters are the namespaces, the build and a time. */
const EARLIER = `namespace in (select value from list(?)) and first_build <> ? and first_ms <= ?`

export class EarlierRuns {
  /** From the build's own namespace, its fallbacks, and all others that its credential may read. */
  static async of(
    database: Database,
    build: number,
    namespace: string,
    reach: BuildReach,
  ): Promise<EarlierRuns> {
    const sql = 'select distinct namespace from builds where namespace is not null'
    const others = (await database.query<{ namespace: string }>(sql))
      .map((one) => one.namespace)
      .filter((one) => reach.readable.some((pattern) => matchesPattern(pattern, one)))
    return new EarlierRuns(database, build, [
      ...new Set([namespace, ...reach.fallbacks, ...others]),
    ])
  }

  private constructor(
    private readonly database: Database,
    private readonly build: number,
    private readonly namespaces: string[],
  ) {}

  /** By slot, the most recent first. Only runs whose command is known. */
  async inSlots(slots: string[], untilMs: number): Promise<Map<string, Earlier[]>> {
    const bySlot = await this.#latest(slots, untilMs, 'true', MAX_RECENT)
    const crowded = [...bySlot].flatMap(([slot, runs]) =>
      runs.length === MAX_RECENT && runs.filter((run) => run.isStored).length < MAX_STORED
        ? slot
        : [],
    )
    for (const [slot, stored] of await this.#latest(
      crowded,
      untilMs,
      'stored_ms is not null',
      MAX_STORED,
    ))
      bySlot.set(slot, [...stored, ...(bySlot.get(slot) ?? []).filter((run) => !run.isStored)])
    return bySlot
  }

  /** Those of these starts of slots that have had a run. */
  async knownAmong(starts: string[], untilMs: number): Promise<Set<string>> {
    if (starts.length === 0) return new Set()
    const found = await this.database.query<{ value: string }>(
      `select wanted.value from list(?) as wanted where (
        select slot from runs where slot >= wanted.value and slot < wanted.value || 'g' and ${EARLIER}
        order by slot limit 1) is not null`,
      ...[starts, this.namespaces, this.build, untilMs],
    )
    return new Set(found.map(({ value }) => value))
  }

  /** A slot can have thousands of runs, and a subquery is how both databases take a few of each. */
  async #latest(
    slots: string[],
    untilMs: number,
    condition: string,
    count: number,
  ): Promise<Map<string, Earlier[]>> {
    if (slots.length === 0) return new Map()
    const found = await this.database.query<{ slot: string; lines: string | null }>(
      `select wanted.value as slot, (select string_agg(line, '\n') from (
          select ${FIELDS} as line from runs
          where slot = wanted.value and command is not null and ${condition} and ${EARLIER}
          order by last_ms desc limit ${count}) as latest
        ) as lines from list(?) as wanted`,
      ...[this.namespaces, this.build, untilMs, slots],
    )
    return new Map(found.map(({ slot, lines }) => [slot, lines ? runsIn(lines) : []]))
  }
}

function runsIn(lines: string): Earlier[] {
  const runs = lines.split('\n').map((line) => {
    const [action = '', namespace = '', firstMs, lastMs, storedMs, vouched, ...facts] =
      line.split('\t')
    const [command = null, inputRoot = null, inputs = null, tools = null] = facts.map(
      (one) => one || null,
    )
    const isStored = storedMs !== '0'
    return {
      action,
      namespace,
      command,
      inputRoot,
      inputs,
      tools,
      isStored,
      isTrusted: isStored || vouched !== '0',
      firstMs: Number(firstMs),
      lastMs: Number(lastMs),
    }
  })
  return runs.sort((a, b) => b.lastMs - a.lastMs)
}
