import fs from 'node:fs'
import { parseDepfile } from './keys/depfile.js'
import { statOf } from './keys/file-hashes.js'
import { describeInputs } from './keys/inputs.js'
import { keyOf, type Manifest, rewritableKey } from './keys/manifest.js'
import type { Plan } from './keys/plan.js'
import type { Tiers } from './tiers/tiers.js'
import { Uncacheable } from './uncacheable.js'
import type { Workspace } from './workspace.js'

const MAX_LISTS = 4

/**
 * The keys under which a planned command's result may be. A result that names the root is kept
 * under a key that has the root in it. With a declared depfile, the lists of inputs that earlier
 * runs found are kept under the key of what is declared, and each list gives keys of its own.
 */
export class ActionKeys {
  readonly declaredKey: string
  #lists: string[][] = [[]]

  constructor(
    private readonly plan: Plan,
    private readonly workspace: Workspace,
    private readonly tiers: Tiers,
  ) {
    this.declaredKey = keyOf(plan.manifest)
    if (plan.depfile?.isDeclared)
      this.#lists = parseLists(tiers.local.readRecord('ac', this.#listsKey))
  }

  get #listsKey(): string {
    return rewritableKey(keyOf({ listsOf: this.declaredKey }))
  }

  /** The manifest, with the inputs that the latest run found. */
  get manifest(): Manifest {
    return this.#manifestWith(this.#lists[0] ?? [])
  }

  candidates(): string[] {
    return this.#lists.flatMap((list) => {
      const key = this.#keyWith(list)
      return [key, this.#inThisRoot(key)]
    })
  }

  async learnFromRemote(signal: AbortSignal): Promise<void> {
    if (!this.plan.depfile?.isDeclared) return
    const lists = parseLists(await this.tiers.fetchRecord(this.#listsKey, signal))
    if (lists.length > 0) this.tiers.local.writeRecord('ac', this.#listsKey, this.#remember(lists))
  }

  /** The key for a run that has just ended, with the record by which others will find it. */
  afterRun(startMs: number, namesRoot: boolean): { key: string; records: [string, string][] } {
    const { depfile, outputs } = this.plan
    const found = depfile?.isDeclared ? parseDepfile(fs.readFileSync(depfile.file, 'utf8')) : []
    const files = found
      .map((name) => this.workspace.locate(name))
      .filter((file) => !outputs.includes(file))
    const list = files.map((file) => this.workspace.nameOf(file)).sort()
    const key = this.#keyWith(list)
    // These were not known before the run, so only their times can show that they held still.
    const changed = files.find(
      (file) => !statOf(file)?.isFile() || (statOf(file)?.ctimeMs ?? 0) >= startMs - 10,
    )
    if (changed)
      throw new Uncacheable(`${this.workspace.nameOf(changed)} changed while it ran, or is no file`)
    const records: [string, string][] = depfile?.isDeclared
      ? [[this.#listsKey, this.#remember([list])]]
      : []
    return { key: namesRoot ? this.#inThisRoot(key) : key, records }
  }

  #remember(lists: string[][]): string {
    const distinct = new Map([...lists, ...this.#lists].map((list) => [list.join('\0'), list]))
    this.#lists = [...distinct.values()].slice(0, MAX_LISTS)
    return JSON.stringify({ inputLists: this.#lists })
  }

  #manifestWith(list: readonly string[]): Manifest {
    const { manifest, hashes } = this.plan
    // A list may come from the server, and must not send us through folders or devices.
    const files = list
      .map((name) => this.workspace.locate(name, this.workspace.root))
      .filter((file) => statOf(file)?.isFile())
    return {
      ...manifest,
      inputs: { ...manifest.inputs, ...describeInputs(files, this.workspace, hashes) },
    }
  }

  #keyWith(list: readonly string[]): string {
    return this.plan.depfile?.isDeclared
      ? keyOf({ list, ...this.#manifestWith(list) })
      : this.declaredKey
  }

  #inThisRoot(key: string): string {
    return keyOf({ key, root: this.workspace.root })
  }
}

function parseLists(text: string | undefined): string[][] {
  try {
    const lists: unknown[] = JSON.parse(text ?? '').inputLists
    const isList = (list: unknown): list is string[] =>
      Array.isArray(list) && list.every((name) => typeof name === 'string')
    return lists.filter(isList).slice(0, MAX_LISTS)
  } catch {
    return []
  }
}
