import { blake3Of } from '../../content/blake3.js'
import { rewritableKey } from '../../content/rewritable-key.js'
import { type Finished, hasPrinted } from '../caller.js'
import { FileView } from '../keys/file-view.js'
import type { Inputs } from '../keys/inputs.js'
import type { KnownInputs } from '../keys/known-inputs.js'
import { listsRecord, MAX_LISTS } from '../keys/lists-record.js'
import { keyOf, type Manifest } from '../keys/manifest.js'
import type { ActionKeys, Placement, Planning } from '../keys/plan.js'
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
  /** All that shapes the command's messages here. */
  style: string
  /** What a run has read, and the files as they were when that was worked out. */
  examine(run: Finished): Promise<{ findings: Findings; view: FileView }>
  /** The same without a run, where a tool can tell. */
  predict?(view: FileView): Promise<Findings>
  /** The hash of the preprocessor's output. */
  expansion?(): Promise<string>
}

/**
 * The keys of a command that tells us afterwards what it read, so that a miss runs nothing but the
 * command. The dependencies of earlier runs are listed under the key of what is known before. A
 * result's key covers its whole list, so no list, wherever it comes from, leads to a wrong result.
 */
export class DiscoveredKeys implements ActionKeys {
  readonly baseKey: string
  readonly listsKey: string
  readonly #view: FileView
  /** By key: the list that gave it, and the hashes of what that reads. */
  readonly #sources = new Map<string, [Dependencies, string[]]>()
  #lastRecord: string | undefined
  #lastCandidates: string[] = []
  #runKey: string | undefined

  constructor(
    private readonly discovery: Discovery,
    private readonly planning: Planning,
  ) {
    this.baseKey = keyOf(discovery.manifest)
    this.listsKey = rewritableKey(blake3Of(`dependencies of ${this.baseKey}`))
    this.#view = new FileView(planning.workspace.cwd, planning.hashes, planning.memory)
  }

  manifest(key = this.#runKey): Manifest {
    const { manifest, memo } = this.discovery
    const { workspace } = this.planning
    const [list, contents] = this.#sources.get(key ?? '') ?? []
    // A run that failed has not said what it reads.
    if (!list)
      return { ...manifest, inputs: { ...memo.earlier?.manifest.inputs, ...manifest.inputs } }
    const nameOf = (name: string) => workspace.nameOf(workspace.locate(unmarked(name, workspace)))
    const inputs: Inputs = {}
    for (const name of list.present) inputs[nameOf(name)] = 'present'
    for (const [at, name] of list.read.entries()) inputs[nameOf(name)] = contents?.[at] ?? ''
    const style = list.conditions.includes('style') ? this.discovery.style : undefined
    return { ...manifest, style, inputs: { ...inputs, ...manifest.inputs } }
  }

  async candidates(): Promise<string[]> {
    const record = this.planning.local.readRecord('ac', this.listsKey)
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

  learn(record: string): void {
    const lists = parseDependencyLists(record)
    if (lists.length > 0)
      this.planning.local.writeRecord('ac', this.listsKey, this.#recordWith(lists))
  }

  async afterRun(run: Finished, produced: Produced): Promise<Placement> {
    const { workspace, local } = this.planning
    const { findings, view } = await this.discovery.examine(run).catch((error) => {
      throw error instanceof Uncacheable ? new NotStorable(error.message) : error
    })
    const hasTrace = traceFinder(workspace.spellings, false)
    if (blobsOf(produced).some((digest) => local.searchBlob(digest, hasTrace)))
      findings.conditions.add('root')
    if (hasPrinted(run)) findings.conditions.add('style')
    const list = findings.toDependencies(workspace)
    const key = await this.#keyOf(list, view)
    this.#runKey = key
    const unsteady = firstUnsteady(findings, view, run, this.planning)
    if (!key || unsteady)
      throw new Uncacheable(`${unsteady?.name ?? 'an input'} changed while it ran`)
    this.discovery.known.checkUnchanged()
    return { key, records: [[this.listsKey, this.#recordWith([list])]] }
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
    const facts = [
      this.baseKey,
      list,
      conditions.includes('root') && workspace.spellings,
      conditions.includes('style') && this.discovery.style,
    ]
    let key = blake3Of(JSON.stringify(facts) + contents.join())
    if (conditions.includes('tests')) key = blake3Of(key + (await this.discovery.expansion?.()))
    else if (conditions.includes('expansion')) key = blake3Of(key + (await this.#expansionFor(key)))
    this.#sources.set(key, [list, contents])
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

  #recordWith(lists: Dependencies[]): string {
    const earlier = parseDependencyLists(this.planning.local.readRecord('ac', this.listsKey))
    return listsRecord('dependencyLists', [...lists, ...earlier])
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
