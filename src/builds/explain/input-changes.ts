/** Which files differ between two input sets. Sets with the same id are never looked into. */
import { LRUCache } from 'lru-cache'
import { Semaphore } from '../../concurrency/semaphore.js'
import type { Database } from '../../database/database.js'
import { type InputFile, withoutConfiguration } from '../fingerprints.js'
import { InputSets } from './input-sets.js'

export interface FileChange {
  /** Its path without Bazel's configuration. */
  key: string
  file: string
  /** Digests. */
  before: string | undefined
  after: string | undefined
  /** What has made it. */
  target: string | undefined
}

/** Undefined if a set has been pruned, or if there is too much to compare. */
type Changes = readonly FileChange[] | undefined

/** Beyond this, more names would explain nothing. Files that come or go may yet cancel out. */
const [MAX_EDITS, MAX_MOVES] = [12, 400]
/** These bound the memory and the time of one explanation. Steps are files, sets and changes. */
const [MAX_OPEN, MAX_FLATTENED_STEPS, MAX_STEPS] = [40_000, 100_000, 50_000_000]

export class InputChanges {
  readonly #sets: InputSets
  /** Many actions share the sets through which one change reaches them. */
  readonly #compared = new LRUCache<string, { changes: Changes }>({
    maxSize: 600_000,
    sizeCalculation: ({ changes }) => 8 + Math.ceil((changes?.length ?? 0) / 2),
  })
  readonly #open = new Map<string, Promise<Changes>>()
  readonly #flattening = new Semaphore(4)
  #steps = 0

  constructor(database: Database) {
    this.#sets = new InputSets(database)
  }

  between(before: string, after: string): Changes | Promise<Changes> {
    if (before === after) return []
    return this.#once(before + after, () => this.#compare(before, after))
  }

  /** For sets that few actions share, whose changes are not worth remembering. */
  betweenOwn(before: string, after: string): Changes | Promise<Changes> {
    return before === after || this.#steps >= MAX_STEPS
      ? this.between(before, after)
      : this.#compare(before, after)
  }

  #once(key: string, compare: () => Promise<Changes>): Changes | Promise<Changes> {
    const known = this.#compared.get(key)
    if (known) return known.changes
    let open = this.#open.get(key)
    if (open || this.#open.size >= MAX_OPEN || this.#steps >= MAX_STEPS) return open
    open = compare().then((changes) => {
      this.#open.delete(key)
      this.#compared.set(key, { changes })
      return changes
    })
    this.#open.set(key, open)
    return open
  }

  async #compare(beforeId: string, afterId: string): Promise<Changes> {
    const own = await this.#ownChanges(beforeId, afterId)
    if (!own) return undefined
    const { changes, gone, come } = own
    // Bazel keeps the order of a set's members, so equally many are compared in pairs.
    const below = await Promise.all(
      gone.length === come.length
        ? gone.map((id, at) => this.between(id, come[at] as string))
        : [
            this.#once(`${gone} ${come}`, () =>
              this.#flattening.run(() => this.#compareFlat(gone, come)),
            ),
          ],
    )
    if (below.includes(undefined)) return undefined
    const lists = [changes, ...(below as FileChange[][])].filter((list) => list.length > 0)
    if (lists.length <= 1) return lists[0] ?? changes
    const byKey = new Map<string, FileChange>()
    for (const list of lists) {
      this.#steps += list.length
      for (const change of list) note(byKey, change)
    }
    return foremost(byKey)
  }

  /** Apart from `#compare`, so that the two sets are not held while those below are compared. */
  async #ownChanges(beforeId: string, afterId: string) {
    const [before, after] = (await this.#sets.load([beforeId, afterId])) ?? []
    if (!before || !after) return undefined
    this.#steps += 20 + after.files.length + after.sets.length
    return {
      changes: fileChanges(before.files, after.files),
      gone: before.sets.filter((id) => !after.sets.includes(id)),
      come: after.sets.filter((id) => !before.sets.includes(id)),
    }
  }

  async #compareFlat(gone: string[], come: string[]): Promise<Changes> {
    const [was, is] = await Promise.all([this.#filesIn(gone), this.#filesIn(come)])
    return was && is && fileChanges(was, is)
  }

  async #filesIn(ids: readonly string[]): Promise<InputFile[] | undefined> {
    const [seen, waiting, files] = [new Set(ids), [...ids], [] as InputFile[]]
    while (waiting.length > 0) {
      if (seen.size + files.length > MAX_FLATTENED_STEPS || this.#steps >= MAX_STEPS)
        return undefined
      const sets = await this.#sets.load(waiting.splice(-100))
      if (!sets) return undefined
      for (const set of sets) {
        this.#steps += 20 + set.files.length
        files.push(...set.files)
        waiting.push(...set.sets.filter((id) => !seen.has(id) && seen.add(id)))
      }
    }
    return files
  }
}

function fileChanges(was: InputFile[], is: InputFile[]): FileChange[] {
  const byKey = new Map<string, FileChange>()
  const isAmong = (others: InputFile[], [path, digest]: InputFile, at: number): boolean =>
    others[at]?.[0] === path && others[at][1] === digest
  const gone = was.filter((one, at) => !isAmong(is, one, at))
  if (gone.length === 0 && was.length === is.length) return []
  for (const [path, before, target, file = path] of gone)
    note(byKey, { key: withoutConfiguration(path), file, before, after: undefined, target })
  for (const [path, after, target, file = path] of is.filter((one, at) => !isAmong(was, one, at)))
    note(byKey, { key: withoutConfiguration(path), file, before: undefined, after, target })
  return foremost(byKey)
}

/** A file that has left one set and joined another has not changed. */
function note(byKey: Map<string, FileChange>, change: FileChange): void {
  const known = byKey.get(change.key)
  if (!known) return void byKey.set(change.key, change)
  const [before, after] = [known.before ?? change.before, known.after ?? change.after]
  if (before === known.before && after === known.after) return
  byKey.set(change.key, { ...(known.after === undefined ? change : known), before, after })
}

/** Sources come before generated files, since they are root causes. */
function foremost(byKey: Map<string, FileChange>): FileChange[] {
  const [sources, generated, moves]: [FileChange[], FileChange[], FileChange[]] = [[], [], []]
  for (const change of byKey.values()) {
    if (change.before === change.after) continue
    if (change.before === undefined || change.after === undefined) moves.push(change)
    else (change.target ? generated : sources).push(change)
  }
  return sources.concat(generated).slice(0, MAX_EDITS).concat(moves.slice(0, MAX_MOVES))
}
