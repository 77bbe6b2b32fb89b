import { blake3Of } from '../../content/blake3.js'
import { type Finished, hasPrinted } from '../caller.js'
import { ActionKeys, MAX_LISTS, type Placement, tiedRoot } from '../keys/action-keys.js'
import { FileView } from '../keys/file-view.js'
import type { Inputs } from '../keys/inputs.js'
import type { KnownInputs } from '../keys/known-inputs.js'
import { keyOf, type Manifest } from '../keys/manifest.js'
import type { Planning } from '../keys/plan.js'
import type { RunMemo } from '../keys/run-memo.js'
import { blobsOf, type Produced } from '../result.js'
import { traceFinder } from '../root-traces.js'
import { NotStorable, Uncacheable } from '../uncacheable.js'
import {
  contentsOf,
  type Dependencies,
  type Findings,
  parseDependencyLists,
  unmarked,
} from './compile/dependencies.js'

export interface Discovery {
  manifest: Manifest
  known: KnownInputs
  memo: RunMemo
  /** All that shapes the command's messages here. Undefined if they are right for any caller. */
  style: string | undefined
  /** What a run has read, and the files as they were when that was worked out. */
  examine(run: Finished, produced: Produced): Promise<{ findings: Findings; view: FileView }>
  /** The same without a run, where a tool can tell. */
  predict?(view: FileView): Promise<Findings>
  /** The hash of the preprocessor's output. */
  expansion?(): Promise<string>
}

const FORM = { name: 'dependencies', field: 'dependencyLists', parse: parseDependencyLists }

/** The keys of a command that tells us afterwards what it read, so that a miss runs nothing else. */
export class DiscoveredKeys extends ActionKeys<Dependencies> {
  readonly #view: FileView
  #lastRecord: string | undefined
  #lastCandidates: string[] = []

  constructor(
    private readonly discovery: Discovery,
    private readonly planning: Planning,
  ) {
    super(discovery, FORM, planning.local)
    this.#view = new FileView(planning.workspace.cwd, planning.hashes, planning.memory)
  }

  /** The files that the latest run has read. */
  get lastRead(): string[] {
    const [list] = parseDependencyLists(this.readRecord())
    return list?.read.map((name) => unmarked(name, this.planning.workspace)) ?? []
  }

  async candidates(): Promise<string[]> {
    const record = this.readRecord()
    if (record === this.#lastRecord) return this.#lastCandidates
    const keys: string[] = []
    for (const list of parseDependencyLists(record).slice(0, MAX_LISTS)) {
      const key = await this.#keyOf(list, this.#view)
      if (key) keys.push(key)
    }
    this.#lastRecord = record
    this.#lastCandidates = keys
    return keys
  }

  async afterRun(run: Finished, produced: Produced): Promise<Placement> {
    const { workspace, local } = this.planning
    const { findings, view } = await this.discovery.examine(run, produced).catch((error) => {
      throw error instanceof Uncacheable ? new NotStorable(error.message) : error
    })
    const hasTrace = traceFinder(workspace.spellings, false)
    if (blobsOf(produced).some((digest) => local.searchBlob(digest, hasTrace)))
      findings.conditions.add('root')
    if (this.discovery.style !== undefined && hasPrinted(run)) findings.conditions.add('style')
    const list = findings.toDependencies(workspace)
    const key = await this.#keyOf(list, view)
    this.runKey = key
    const unsteady = firstUnsteady(findings, view, run, this.planning)
    if (!key || unsteady)
      throw new Uncacheable(`${unsteady?.name ?? 'an input'} changed while it ran`)
    this.discovery.known.checkUnchanged()
    return { key, records: [[this.listsKey, this.recordWith([list])]] }
  }

  async publicKey(): Promise<string> {
    const { local, workspace } = this.planning
    const { predict } = this.discovery
    if (!predict) throw new Uncacheable('what it reads is known only once it has run')
    const id = blake3Of(`prediction of ${this.baseKey}`)
    const record = local.readRecord('memo', id)
    const [earlier] = parseDependencyLists(record)
    const again = earlier && (await this.#keyOf(earlier, this.#view))
    if (again && again === JSON.parse(record ?? '').key) return again
    const list = (await predict(this.#view)).toDependencies(workspace)
    const key = await this.#keyOf(list, this.#view)
    if (!key) throw new Uncacheable('an input changed while it was read')
    local.writeRecord('memo', id, JSON.stringify({ key, dependencyLists: [list] }))
    return key
  }

  async #keyOf(list: Dependencies, view: FileView): Promise<string | undefined> {
    const { workspace } = this.planning
    const contents = contentsOf(list, view, workspace)
    if (!contents) return undefined
    const { conditions } = list
    const style = conditions.includes('style') && this.discovery.style
    const facts = [this.baseKey, list, tiedRoot(conditions, workspace), style]
    let key = blake3Of(JSON.stringify(facts) + contents.join())
    if (conditions.includes('tests')) key = blake3Of(key + (await this.discovery.expansion?.()))
    else if (conditions.includes('expansion')) key = blake3Of(key + (await this.#expansionFor(key)))
    this.details.set(key, () => {
      const nameOf = (name: string) => workspace.nameOf(workspace.locate(unmarked(name, workspace)))
      const inputs: Inputs = {}
      for (const name of list.present) inputs[nameOf(name)] = 'present'
      for (const [at, name] of list.read.entries()) inputs[nameOf(name)] = contents[at] ?? ''
      return { inputs, style: style === false ? undefined : style }
    })
    return key
  }

  /** In one root, the same files expand to the same, so the preprocessor need not run again. */
  async #expansionFor(key: string): Promise<string | undefined> {
    const { local, workspace, hashes } = this.planning
    const id = keyOf({ expansionOf: key, root: workspace.spellings })
    const known = local.readRecord('memo', id)
    if (known) return known
    const expansion = await this.discovery.expansion?.()
    if (expansion && !hashes.firstChanged(() => false)) local.writeRecord('memo', id, expansion)
    return expansion
  }
}

/**
 * The first file that may not have been the same throughout a run. It `isOlder` if it was written
 * before the run for all we know, but too shortly before to be sure.
 */
export function firstUnsteady(
  { read, present }: Findings,
  view: FileView,
  { startMs }: Finished,
  { hashes }: Planning,
): { name: string; isOlder: boolean } | undefined {
  for (const name of [...read, ...present]) {
    const stat = view.stat(name)
    if (stat && hashes.heldStillSince(startMs, stat, () => view.hash(name))) continue
    return { name, isOlder: stat !== undefined && stat.ctimeMs < startMs }
  }
  return undefined
}
