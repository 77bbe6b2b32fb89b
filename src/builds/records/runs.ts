/** What is known of each action in each namespace, from all the builds that have had it. */
import type { Database } from '../../database/database.js'

export type Run = {
  action: string
  namespace: string
  slot: string
  firstBuild: number
  firstMs: number
  lastMs: number
  /** The last build to upload its result, or else the first to have a hit. */
  storedBuild: number | null
  storedMs: number | null
  writer: string | null
  ranMs: number | null
  /** A `StoredCommand`. */
  command: string | null
  /** The hash of all its inputs, from a writer's Action. */
  inputRoot: string | null
  /** From an execution log: the ids of two input sets, and a hash of what it has made. */
  inputs: string | null
  tools: string | null
  outputs: string | null
  varies: number
}

/** A row that is in use is written again only after this long, to keep it from being pruned. */
export const REFRESH_MS = 60 * 60 * 1000

export function runOf(
  known: Pick<Run, 'action' | 'namespace' | 'slot'> & Partial<Run>,
  build: number,
  atMs: number,
): Run {
  const { action, namespace, slot, storedMs = null, writer = null, ranMs = null } = known
  const { command = null, inputRoot = null, inputs = null, tools = null, outputs = null } = known
  return {
    ...{ action, namespace, slot, firstBuild: build, firstMs: atMs, lastMs: atMs },
    ...{ storedBuild: storedMs && build, storedMs, writer, ranMs, command, inputRoot },
    ...{ inputs, tools, outputs, varies: known.varies ?? 0 },
  }
}

/** What a writer says replaces what was known. A reader only fills the gaps. */
function merging(isVouched: boolean): string {
  const facts = ['ran_ms', 'command', 'input_root', 'inputs', 'tools', 'outputs']
  const [first, second] = isVouched ? ['excluded', 'runs'] : ['runs', 'excluded']
  const isStored = '(excluded.writer is not null or runs.stored_ms is null)'
  const ifStored = (column: string): string =>
    `${column} = case when ${isStored} then excluded.${column} else runs.${column} end`
  const varies = 'excluded.varies = 1 or excluded.outputs <> runs.outputs'
  const hasNews = [
    `runs.last_ms < excluded.last_ms - ${REFRESH_MS}`,
    `excluded.stored_ms is not null and ${isStored}`,
    varies,
    ...facts.map((column) => `runs.${column} is null and excluded.${column} is not null`),
  ]
  return `on conflict (action, namespace) do update set
    last_ms = excluded.last_ms,
    slot = case when excluded.command is not null and ${isVouched || 'runs.command is null'}
      then excluded.slot else runs.slot end,
    earlier_stored_ms = case when ${isStored} and excluded.stored_build <> runs.stored_build
      then runs.stored_ms else runs.earlier_stored_ms end,
    varies = case when ${varies} then 1 else runs.varies end,
    ${['stored_build', 'stored_ms', 'writer'].map(ifStored)},
    ${facts.map((column) => `${column} = coalesce(${first}.${column}, ${second}.${column})`)}
    where ${hasNews.join(' or ')}`
}

const [AS_WRITER, AS_READER] = [merging(true), merging(false)]

export async function noteRuns(database: Database, runs: Run[], isVouched: boolean): Promise<void> {
  const rows = inKeyOrder(runs, ({ action }) => action)
  await database.insert('runs', rows, isVouched ? AS_WRITER : AS_READER)
}

/** Each key once. Replicas that lock rows in one order cannot wait for each other for ever. */
export function inKeyOrder<Item>(items: Iterable<Item>, keyOf: (item: Item) => string): Item[] {
  const byKey = new Map(Array.from(items, (item) => [keyOf(item), item]))
  return [...byKey.keys()].sort().map((key) => byKey.get(key) as Item)
}
