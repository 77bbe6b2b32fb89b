import path from 'node:path'
import { blake3Of } from '../../content/blake3.js'
import { rewritableKey } from '../../content/rewritable-key.js'
import type { Finished } from '../caller.js'
import { MAX_RECORD_BYTES, type Produced } from '../result.js'
import type { LocalCache } from '../tiers/local-cache.js'
import type { Workspace } from '../workspace.js'
import { keyOf, type Manifest } from './manifest.js'
import type { RunMemo } from './run-memo.js'

export const MAX_LISTS = 8

/** How one kind of list is stored. */
interface ListForm<List> {
  name: string
  field: string
  parse(record: string | undefined): List[]
}

export interface Placement {
  key: string
  /** The records by which others will find it. */
  records: [string, string][]
}

/**
 * The keys under which a command's result may be. What earlier runs depended on is listed under the
 * key of what is known before a run. A result's key covers its whole list and what that finds here,
 * so no list, wherever it comes from, leads to a wrong result.
 */
export abstract class ActionKeys<List = unknown> {
  readonly baseKey: string
  readonly listsKey: string
  /** By key: what its list adds to the manifest. */
  protected readonly details = new Map<string, () => Partial<Manifest>>()
  protected runKey: string | undefined

  constructor(
    readonly basis: { manifest: Manifest; memo: RunMemo },
    private readonly form: ListForm<List>,
    private readonly local: LocalCache,
  ) {
    this.baseKey = keyOf(basis.manifest)
    this.listsKey = rewritableKey(blake3Of(`${form.name} of ${this.baseKey}`))
  }

  abstract candidates(): Promise<string[]>
  /** Where a run that has just ended is stored. It throws if its inputs did not hold still. */
  abstract afterRun(run: Finished, produced: Produced): Promise<Placement>
  /** The key to give a user, which needs no run. */
  abstract publicKey(): Promise<string>

  /** All that is known, with the inputs that the run or the hit under `key` had. */
  manifest(key = this.runKey): Manifest {
    const { manifest, memo } = this.basis
    // A run that was not stored has not said what it reads.
    const more = this.details.get(key ?? '')?.() ?? { inputs: memo.earlier?.manifest.inputs }
    return { ...manifest, ...more, inputs: { ...more.inputs, ...manifest.inputs } }
  }

  /** `key` is that of the result, if there is one. */
  saveMemo(key: string | undefined): void {
    this.basis.memo.save(() => this.manifest(key), key)
  }

  /** Adds the lists in the server's record. */
  learn(record: string): void {
    const lists = this.form.parse(record)
    if (lists.length > 0) this.local.writeRecord('ac', this.listsKey, this.recordWith(lists))
  }

  protected readRecord(): string | undefined {
    return this.local.readRecord('ac', this.listsKey)
  }

  /** These lists, and then as many of the earlier ones as there is room for. */
  protected recordWith(lists: readonly List[]): string {
    const all = [...lists, ...this.form.parse(this.readRecord())]
    const texts = new Set(all.map((list) => JSON.stringify(list)))
    let roomBytes = MAX_RECORD_BYTES / 4
    const kept = [...texts].slice(0, MAX_LISTS).filter((text) => {
      roomBytes -= text.length
      return roomBytes > 0
    })
    return `{"${this.form.field}":[${kept.join()}]}`
  }
}

/** As much of the root as a list's conditions put into a key. */
export function tiedRoot(conditions: readonly string[], { spellings }: Workspace) {
  if (conditions.includes('root')) return spellings
  return conditions.includes('name') && spellings.map((one) => path.basename(one))
}

/** For a part of a list, which may come from the server. */
export function areTexts(value: unknown): value is string[] {
  return (
    Array.isArray(value) && value.every((one) => typeof one === 'string' && !one.includes('\0'))
  )
}
