/** Adds to what the cache has said of a miss what sets it apart from earlier runs. */
import { batchesOf, type Database } from '../../database/database.js'
import { slotOf } from '../fingerprints.js'
import { readParts } from '../records/parts.js'
import type { Run } from '../records/runs.js'
import type { Cause } from '../schemas/builds.js'
import type { Earlier, EarlierRuns } from './earlier-runs.js'
import { InputChanges } from './input-changes.js'
import { changesSinceClosest, type Facts } from './run-changes.js'

export interface Miss {
  action: string
  target: string
  mnemonic: string
  atMs: number
  /** These two are lists of causes. */
  verdict: string | null
  causes: string | null
  run: (Facts & Pick<Run, 'action' | 'slot' | 'ranMs' | 'varies'>) | undefined
}

/** While PostgreSQL answers for one such group, the next is worked on. */
const COMPARED_TOGETHER = 250

export class MissCauses {
  readonly #inputs: InputChanges

  constructor(
    private readonly database: Database,
    private readonly earlier: EarlierRuns,
    private readonly namespace: string,
    private readonly isWriters: boolean,
  ) {
    this.#inputs = new InputChanges(database)
  }

  /** For each, at least one. The misses are in the order of their times. */
  async of(misses: readonly Miss[]): Promise<Cause[][]> {
    const untilMs = misses.at(-1)?.atMs ?? 0
    const all = new Map(misses.map((miss) => [miss, JSON.parse(miss.verdict ?? '[]') as Cause[]]))
    // That nobody has uploaded it does not say what sets it apart from the runs that were stored.
    const open = misses.filter(
      (miss) =>
        miss.run?.command && (all.get(miss)?.[0]?.kind ?? 'never-stored') === 'never-stored',
    )
    const groups = Array.from(batchesOf(open, COMPARED_TOGETHER), (some) =>
      this.#changesOf(some, untilMs),
    )
    const changes = (await Promise.all(groups)).flat()
    for (const [at, miss] of open.entries()) all.get(miss)?.push(...(changes[at] ?? []))
    const bare = misses.filter((miss) => all.get(miss)?.length === 0)
    const starts = bare.map(({ target, mnemonic }) => slotOf(target, mnemonic, undefined))
    const known = await this.earlier.knownAmong([...new Set(starts)], untilMs)
    for (const [at, miss] of bare.entries())
      all.set(miss, [{ kind: known.has(starts[at] as string) ? 'unknown' : 'new' }])
    return [...all.values()]
  }

  async #changesOf(misses: readonly Miss[], untilMs: number): Promise<Cause[][]> {
    const slots = new Set(misses.flatMap(({ run }) => run?.slot ?? []))
    const bySlot = await this.earlier.inSlots([...slots], untilMs)
    const pairs = misses.map((miss) => ({
      run: miss.run as Facts,
      earlier: this.#candidates(miss, bySlot.get(miss.run?.slot ?? '') ?? []),
    }))
    const differing = pairs.flatMap(({ run, earlier }) =>
      earlier.flatMap(({ command }) => (command === run.command ? [] : [command, run.command])),
    )
    const commands = await readParts(this.database, new Set(differing.filter((id) => id !== null)))
    const parts = { commands, inputs: this.#inputs, namespace: this.namespace }
    return Promise.all(pairs.map(({ run, earlier }) => changesSinceClosest(run, earlier, parts)))
  }

  /** Any reader can make up a run, so a writer's build goes by those only for lack of others. */
  #candidates({ action, atMs, verdict }: Miss, inSlot: Earlier[]): Earlier[] {
    const runs = inSlot.filter(
      (run) => run.action !== action && run.firstMs <= atMs && (run.isStored || !verdict),
    )
    const trusted = runs.filter(({ isTrusted }) => isTrusted)
    return this.isWriters && trusted.length > 0 ? trusted : runs
  }
}
