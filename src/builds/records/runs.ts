/** What is known of each action in each namespace, from all the builds that have had it. */
import { inKeyOrder } from '../../database/database.js'
import { renewWithMembers } from './parts.js'
import type { PrunedDatabase } from './pruned-database.js'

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
  /** The id of a `StoredCommand`. */
  command: string | null
  /** The hash of all its inputs, from a writer's Action. */
  inputRoot: string | null
  /** From an execution log: the ids of two input sets, and a hash of what it has made. */
  inputs: string | null
  tools: string | null
  outputs: string | null
  /** The bits of `Vouched`. */
  vouched: number
  varies: Varies
}

/** What a writer has told of a run. */
enum Vouched {
  command = 1,
  outputs = 2,
}

/** On whose word it is known that a run gave other outputs than before. */
export enum Varies {
  nobody,
  reader,
  writer,
}

export type KnownRun = Pick<Run, 'action' | 'slot'> & Partial<Run>

/** Who tells of some runs. */
export interface Witness {
  build: number
  namespace: string
  mayWrite: boolean
}

export function runOf(known: KnownRun, { build, namespace, mayWrite }: Witness, atMs: number): Run {
  const storedMs = known.storedMs ?? null
  return {
    action: known.action,
    namespace,
    slot: known.slot,
    firstBuild: build,
    firstMs: atMs,
    lastMs: atMs,
    storedBuild: storedMs && build,
    storedMs,
    writer: known.writer ?? null,
    ranMs: known.ranMs ?? null,
    command: known.command ?? null,
    inputRoot: known.inputRoot ?? null,
    inputs: known.inputs ?? null,
    tools: known.tools ?? null,
    outputs: known.outputs ?? null,
    vouched: mayWrite
      ? (known.command ? Vouched.command : 0) | (known.outputs ? Vouched.outputs : 0)
      : 0,
    varies: known.varies ?? Varies.nobody,
  }
}

/**
 * What a writer says replaces what was known, and a reader only fills the gaps. Reports come in any
 * order, so no time goes back. The parameter is `refreshMs`.
 */
function merging(mayWrite: boolean): string {
  const facts = ['command', 'input_root', 'inputs', 'tools']
  const [first, second] = mayWrite ? ['excluded', 'runs'] : ['runs', 'excluded']
  const merged = (column: string): string => `coalesce(${first}.${column}, ${second}.${column})`
  const isStored = `(runs.stored_ms is null or excluded.writer is not null
    and (runs.writer is null or excluded.stored_ms >= runs.stored_ms))`
  const ifStored = (column: string): string =>
    `${column} = case when ${isStored} then excluded.${column} else runs.${column} end`
  const witness = mayWrite
    ? `case when (runs.vouched & ${Vouched.outputs}) > 0 then ${Varies.writer} else ${Varies.reader} end`
    : Varies.reader
  const varies = `case when runs.varies = ${Varies.writer} or excluded.varies = ${Varies.writer} then ${Varies.writer}
    when excluded.outputs <> runs.outputs then ${witness} else runs.varies end`
  const hasNews = [
    'runs.last_ms < excluded.last_ms - ?',
    `excluded.stored_ms is not null and ${isStored}`,
    `${varies} <> runs.varies`,
    '(runs.vouched | excluded.vouched) <> runs.vouched',
    'runs.ran_ms is null and excluded.ran_ms is not null',
    ...[...facts, 'outputs'].map((column) => `${merged(column)} <> coalesce(runs.${column}, '')`),
  ]
  return `on conflict (action, namespace) do update set
    earlier_stored_ms = case when ${isStored} and excluded.stored_build <> runs.stored_build
      then runs.stored_ms else runs.earlier_stored_ms end,
    vouched = runs.vouched | excluded.vouched,
    varies = ${varies},
    ${['stored_build', 'stored_ms', 'writer'].map(ifStored)},
    ${[...facts, 'outputs', 'ran_ms'].map((column) => `${column} = ${merged(column)}`)}
    where ${hasNews.join(' or ')}
    returning action, slot, last_ms, command`
}

const [AS_WRITER, AS_READER] = [merging(true), merging(false)]

/** Apart from the rest, since it is seldom needed, and naming an indexed column rewrites its indexes. */
const MOVING = `on conflict (action, namespace) do update set
  slot = case when excluded.command = runs.command then excluded.slot else runs.slot end,
  last_ms = case when excluded.last_ms > runs.last_ms then excluded.last_ms else runs.last_ms end
  returning command, inputs, tools`

/** A run's parts must last as long as it does, so they are renewed with it. */
export async function noteRuns(
  database: PrunedDatabase,
  runs: Run[],
  mayWrite: boolean,
): Promise<void> {
  const rows = inKeyOrder(runs, ({ action }) => action)
  const { refreshMs } = database
  type Written = Pick<Run, 'action' | 'slot' | 'lastMs' | 'command'>
  const written = await database.insert<Written>(
    'runs',
    rows,
    mayWrite ? AS_WRITER : AS_READER,
    refreshMs,
  )
  const byAction = new Map(written.map((one) => [one.action, one]))
  const moving = rows.filter(({ action, slot, lastMs, command, writer }) => {
    const known = byAction.get(action)
    if (!known) return false
    const hasNewSlot = command !== null && command === known.command && slot !== known.slot
    return hasNewSlot || lastMs > known.lastMs + (writer === null ? refreshMs : 0)
  })
  const moved = await database.insert<Pick<Run, 'command' | 'inputs' | 'tools'>>(
    'runs',
    moving,
    MOVING,
  )
  await renewWithMembers(database, moved.flatMap(Object.values).filter(Boolean))
}
