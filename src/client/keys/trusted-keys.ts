import fs from 'node:fs'
import path from 'node:path'
import { rewritableKey } from '../../content/rewritable-key.js'
import { orUndefined } from '../../errors.js'
import { type Finished, hasPrinted } from '../caller.js'
import type { Produced } from '../result.js'
import { Uncacheable } from '../uncacheable.js'
import { parseDepfile } from './depfile.js'
import { CLOCK_TICK_MS, statOf } from './file-hashes.js'
import { isSpecial } from './file-view.js'
import { describeInputs } from './inputs.js'
import type { KnownInputs } from './known-inputs.js'
import { keyOf, type Manifest } from './manifest.js'
import type { ActionKeys, Placement, Planning } from './plan.js'
import { signsIn } from './result-signs.js'

const MAX_LISTS = 4

interface Declared {
  manifest: Manifest
  known: KnownInputs
  outputs: readonly string[]
  depfile: string | undefined
}

/**
 * The keys of a command that is cached by its declarations alone. A result that names the root is kept under a key that has the
 * root in it, and one whose two streams were recorded as one under a key that says so. With a
 * depfile, the lists of inputs that earlier runs found are kept under the key of what is declared,
 * and each list gives keys of its own.
 */
export class TrustedKeys implements ActionKeys {
  readonly baseKey: string
  readonly listsKey: string | undefined
  #lists: string[][] = [[]]

  constructor(
    private readonly declared: Declared,
    private readonly planning: Planning,
  ) {
    this.baseKey = keyOf(declared.manifest)
    this.listsKey = declared.depfile && rewritableKey(keyOf({ listsOf: this.baseKey }))
    if (this.listsKey) this.#lists = parseLists(planning.local.readRecord('ac', this.listsKey))
  }

  manifest(): Manifest {
    return this.#manifestWith(this.#lists[0] ?? [])
  }

  async publicKey(): Promise<string> {
    return this.baseKey
  }

  async candidates(): Promise<string[]> {
    const { hasMergedStreams } = this.planning.caller
    return this.#lists
      .map((list) => this.#keyWith(list))
      .flatMap((key) => (hasMergedStreams ? [key, mergedKey(key)] : key))
      .flatMap((key) => [key, this.#tiedTo('name', key), this.#tiedTo('root', key)])
  }

  learn(record: string): void {
    const lists = parseLists(record)
    if (this.listsKey && lists.length > 0)
      this.planning.local.writeRecord('ac', this.listsKey, this.#remember(lists))
  }

  async afterRun(run: Finished, produced: Produced): Promise<Placement> {
    const { depfile, outputs, known } = this.declared
    const { workspace, caller } = this.planning
    const files = (depfile ? parseDepfile(fs.readFileSync(depfile, 'utf8')) : [])
      .map((name) => workspace.locate(name))
      .filter((file) => !outputs.includes(file))
    const list = files.map((file) => workspace.nameOf(file)).sort()
    const general = this.#keyWith(list)
    // These were not known before the run, so only their times can show that they held still.
    const changed = files.find((file) => {
      const stat = statOf(file)
      return !stat?.isFile() || stat.ctimeMs >= run.startMs - CLOCK_TICK_MS
    })
    if (changed)
      throw new Uncacheable(`${workspace.nameOf(changed)} changed while it ran, or is no file`)
    known.checkUnchanged()
    const key = caller.hasMergedStreams && hasPrinted(run) ? mergedKey(general) : general
    const { tie } = signsIn(produced, this.declared.manifest.outputs, {}, this.planning)
    return {
      key: tie ? this.#tiedTo(tie, key) : key,
      records: this.listsKey ? [[this.listsKey, this.#remember([list])]] : [],
    }
  }

  #remember(lists: string[][]): string {
    const distinct = new Map([...lists, ...this.#lists].map((list) => [list.join('\0'), list]))
    this.#lists = [...distinct.values()].slice(0, MAX_LISTS)
    return JSON.stringify({ inputLists: this.#lists })
  }

  #manifestWith(list: readonly string[]): Manifest {
    const { manifest } = this.declared
    const { workspace, hashes } = this.planning
    // A list may come from the server, and must not send us through folders or devices.
    const files = list
      .map((name) => workspace.locate(name, workspace.root))
      .filter((file) => !isSpecial(file) && statOf(file)?.isFile())
    return {
      ...manifest,
      inputs: { ...manifest.inputs, ...describeInputs(files, workspace, hashes) },
    }
  }

  #keyWith(list: readonly string[]): string {
    return this.listsKey ? keyOf({ list, ...this.#manifestWith(list) }) : this.baseKey
  }

  #tiedTo(tie: 'root' | 'name', key: string): string {
    const { spellings } = this.planning.workspace
    return keyOf({
      key,
      [tie]: tie === 'root' ? spellings : spellings.map((one) => path.basename(one)),
    })
  }
}

function mergedKey(key: string): string {
  return keyOf({ key, hasMergedStreams: true })
}

function parseLists(text: string | undefined): string[][] {
  const lists: unknown = orUndefined(() => JSON.parse(text ?? '').inputLists)
  const isList = (list: unknown): list is string[] =>
    Array.isArray(list) && list.every((name) => typeof name === 'string')
  return Array.isArray(lists) ? lists.filter(isList).slice(0, MAX_LISTS) : []
}
