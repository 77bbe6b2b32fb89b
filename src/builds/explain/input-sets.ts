import { Semaphore } from '../../concurrency/semaphore.js'
import type { Database } from '../../database/database.js'
import type { InputSet } from '../fingerprints.js'
import { BATCH_PARTS, readParts } from '../records/parts.js'

/** Reads input sets. Those that are asked for at about the same time share a statement. */
export class InputSets {
  readonly #reads = new Semaphore(2)
  #next: { ids: Set<string>; bodies: Promise<Map<string, string>> } | undefined

  constructor(private readonly database: Database) {}

  /** Undefined if one has been pruned. */
  async load(wanted: string[]): Promise<InputSet[] | undefined> {
    if (!this.#next || this.#next.ids.size + wanted.length > BATCH_PARTS) {
      const ids = new Set<string>()
      this.#next = { ids, bodies: this.#reads.run(() => this.#read(ids)) }
    }
    for (const id of wanted) this.#next.ids.add(id)
    const bodies = await this.#next.bodies
    if (!wanted.every((id) => bodies.has(id))) return undefined
    return wanted.map((id) => JSON.parse(bodies.get(id) as string))
  }

  async #read(ids: Set<string>): Promise<Map<string, string>> {
    await new Promise(setImmediate)
    if (this.#next?.ids === ids) this.#next = undefined
    return readParts(this.database, ids)
  }
}
