/** Which files differ between two input sets. Sets with the same id are never looked into. */
import { LRUCache } from 'lru-cache'
import { batchesOf, type Database } from '../../database/database.js'
import { type InputFile, type InputSet, withoutConfiguration } from '../fingerprints.js'

export interface FileChange {
  before: InputFile | undefined
  after: InputFile | undefined
}

/** By path, without Bazel's configuration. Undefined if a set has been pruned. */
type Changes = Map<string, FileChange> | undefined

/** Beyond this, a few more names would explain nothing. */
const MAX_CHANGES = 200
const MAX_FLATTENED_SETS = 5000

export class InputChanges {
  readonly #sets = new LRUCache<string, InputSet>({
    maxSize: 100_000,
    sizeCalculation: ({ files, sets }) => files.length + sets.length + 2,
  })
  /** Many actions share the sets through which one change reaches them. */
  readonly #compared = new LRUCache<string, Promise<Changes>>({ max: 4000 })
  #wanted: { ids: Set<string>; found: Promise<Map<string, InputSet>> } | undefined

  constructor(private readonly database: Database) {}

  between(before: string, after: string): Promise<Changes> {
    if (before === after) return Promise.resolve(new Map())
    const changes = this.#compared.get(before + after) ?? this.#compare(before, after)
    this.#compared.set(before + after, changes)
    return changes
  }

  async #compare(beforeId: string, afterId: string): Promise<Changes> {
    const [before, after] = await Promise.all([this.#load(beforeId), this.#load(afterId)])
    if (!before || !after) return undefined
    const changes = new Map<string, FileChange>()
    noteFiles(changes, before.files, after.files)
    const [gone, come] = [without(before.sets, after.sets), without(after.sets, before.sets)]
    if (gone.length === come.length) {
      const below = await Promise.all(gone.map((id, at) => this.between(id, come[at] as string)))
      if (below.includes(undefined)) return undefined
      for (const some of below) for (const [path, change] of some ?? []) note(changes, path, change)
    } else {
      const [was, is] = await Promise.all([this.#filesIn(gone), this.#filesIn(come)])
      if (!was || !is) return undefined
      noteFiles(changes, was, is)
    }
    const isEdit = ([, { before, after }]: [string, FileChange]) => Number(Boolean(before && after))
    return changes.size <= MAX_CHANGES
      ? changes
      : new Map([...changes].sort((a, b) => isEdit(b) - isEdit(a)).slice(0, MAX_CHANGES))
  }

  async #filesIn(ids: readonly string[]): Promise<InputFile[] | undefined> {
    const [seen, files] = [new Set(ids), [] as InputFile[][]]
    for (let level = ids; level.length > 0; ) {
      if (seen.size > MAX_FLATTENED_SETS) return undefined
      const sets = await Promise.all(level.map((id) => this.#load(id)))
      if (sets.includes(undefined)) return undefined
      files.push(...sets.map((set) => set?.files ?? []))
      level = sets.flatMap((set) => set?.sets ?? []).filter((id) => !seen.has(id) && seen.add(id))
    }
    return files.flat()
  }

  /** All that is asked for in one turn of the event loop is read together. */
  async #load(id: string): Promise<InputSet | undefined> {
    const known = this.#sets.get(id)
    if (known) return known
    if (!this.#wanted) {
      const ids = new Set<string>()
      this.#wanted = { ids, found: new Promise(setImmediate).then(() => this.#read(ids)) }
    }
    this.#wanted.ids.add(id)
    return (await this.#wanted.found).get(id)
  }

  async #read(ids: Set<string>): Promise<Map<string, InputSet>> {
    this.#wanted = undefined
    const found = new Map<string, InputSet>()
    const sql = 'select id, body from input_sets where id in (select value from list(?))'
    for (const some of batchesOf([...ids])) {
      for (const { id, body } of await this.database.query<Record<'id' | 'body', string>>(
        sql,
        some,
      )) {
        found.set(id, JSON.parse(body))
        this.#sets.set(id, found.get(id))
      }
    }
    return found
  }
}

function without(ids: readonly string[], others: readonly string[]): string[] {
  const skipped = new Set(others)
  return ids.filter((id) => !skipped.has(id))
}

function noteFiles(changes: Map<string, FileChange>, was: InputFile[], is: InputFile[]): void {
  const byPath = (files: InputFile[]) =>
    new Map(files.map((one) => [withoutConfiguration(one[0]), one]))
  const [before, after] = [byPath(was), byPath(is)]
  for (const path of new Set([...after.keys(), ...before.keys()]))
    note(changes, path, { before: before.get(path), after: after.get(path) })
}

/** A file that has left one set and joined another has not changed. */
function note(changes: Map<string, FileChange>, path: string, change: FileChange): void {
  const known = changes.get(path)
  const [before, after] = [change.before ?? known?.before, change.after ?? known?.after]
  if (before?.[1] === after?.[1]) changes.delete(path)
  else changes.set(path, { before, after })
}
