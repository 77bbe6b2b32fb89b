import { z } from 'zod'
import { orUndefined } from '../../errors.js'
import type { FolderSpace } from '../../store/folder-space.js'
import { type EntryKey, KINDS, type PackedKey, packKey } from '../../store/key.js'
import type { Reports } from '../reports.js'
import { Journal, type Journaled } from './journal.js'

const MAX_ITEMS = 100_000
/** Of `storage.max_size`. The journal can take three times that while it is replaced. */
const MAX_SHARE = 1 / 50
const MAX_BYTES = 32 * 1024 * 1024

/** A write that the upstream has yet to get. Its content is in the store. */
export interface Item {
  key: EntryKey
  /** The id of the one that it was written for. A line of format 1 has none. */
  upstream: string | undefined
  /** Its writer's, where a result's blobs may be. */
  fallbacks: readonly string[]
  queuedMs: number
  /** When its key was last written. */
  writtenMs: number
  hasFailed?: boolean
  /** How often, and since when, it has looked as if it could never be sent. */
  doubts?: { count: number; sinceMs: number }
}

interface Queued extends Item {
  line: string
  /** Since it was last taken. */
  isRewritten?: boolean
}

const keyFields = [z.enum(KINDS), z.string(), z.string()] as const
const journalLine = z.union([
  z.tuple([
    z.literal('+'),
    ...keyFields,
    z.number(),
    z.array(z.string()),
    z.string().nullish(),
    z.number().optional(),
  ]),
  z.tuple([z.literal('-'), ...keyFields]),
])

/** The keys that wait to be sent, oldest first and each once. Without a folder, only in memory. */
export class SendQueue implements Journaled {
  liveBytes = 0
  readonly journal: Journal | undefined
  readonly #items = new Map<PackedKey, Queued>()
  readonly #due = new Set<Queued>()
  readonly #failed = new Set<Queued>()
  readonly #maxBytes: number

  constructor(
    private readonly upstream: string,
    folder: FolderSpace | undefined,
    private readonly reports: Reports,
  ) {
    this.journal = folder && new Journal(folder, this, reports)
    this.#maxBytes = Math.min(MAX_BYTES, (folder?.maxBytes ?? Infinity) * MAX_SHARE)
  }

  get size(): number {
    return this.#items.size
  }

  get failedCount(): number {
    return this.#failed.size
  }

  /** From 0 to 1, by whichever bound is nearer. */
  get fill(): number {
    return Math.min(1, Math.max(this.size / MAX_ITEMS, this.liveBytes / this.#maxBytes))
  }

  get oldestMs(): number | undefined {
    return this.#items.values().next().value?.queuedMs
  }

  async load(): Promise<void> {
    for (const text of (await this.journal?.read()) ?? []) {
      const line = orUndefined(() => journalLine.parse(JSON.parse(text)))
      if (!line) {
        this.reports.dropped('damaged')
        continue
      }
      const key = { kind: line[1], namespace: line[2], name: line[3] }
      this.#forget(key)
      if (line[0] === '+')
        this.#remember({
          key,
          queuedMs: line[4],
          writtenMs: line[7] ?? line[4],
          fallbacks: line[5],
          upstream: line[6] ?? undefined,
        })
    }
  }

  has(key: EntryKey): boolean {
    return this.#items.has(packKey(key))
  }

  writtenMs(key: EntryKey): number | undefined {
    return this.#items.get(packKey(key))?.writtenMs
  }

  /** It is due at once. Await the journal's `sync` for it to be durable. */
  add(key: EntryKey, fallbacks: readonly string[], writtenMs: number): void {
    const { upstream } = this
    const known = this.#items.get(packKey(key))
    const queued =
      known ?? this.#remember({ key, upstream, fallbacks, queuedMs: writtenMs, writtenMs })
    queued.isRewritten = true
    Object.assign(queued, { upstream, fallbacks, writtenMs: Math.max(writtenMs, queued.writtenMs) })
    const line = lineOf(queued)
    if (known?.line === line) return
    this.liveBytes += Buffer.byteLength(line) - Buffer.byteLength(queued.line)
    queued.line = line
    this.journal?.add(line)
  }

  /** Leaves only those due that were written for another upstream. The others keep their places. */
  pause(): void {
    for (const queued of this.#due)
      if ((queued.upstream ?? this.upstream) === this.upstream) this.#due.delete(queued)
  }

  /** The next that is due. It stays in the queue until `end`. */
  take(): Item | undefined {
    const [queued] = this.#due
    if (!queued) return undefined
    this.#due.delete(queued)
    queued.isRewritten = false
    return queued
  }

  end({ key }: Item, isDone: boolean): void {
    const queued = this.#items.get(packKey(key)) as Queued
    if (queued.isRewritten) {
      this.#due.add(queued)
    } else if (!isDone) {
      queued.hasFailed = true
      this.#failed.add(queued)
    } else {
      this.#forget(key)
      this.journal?.add(JSON.stringify(['-', key.kind, key.namespace, key.name]))
    }
  }

  /** Makes those due that failed longest ago. */
  retry(count: number): void {
    let left = count
    for (const queued of this.#failed) {
      if (left-- === 0) break
      this.#failed.delete(queued)
      this.#due.add(queued)
    }
  }

  liveLines(): string[] {
    return [...this.#items.values()].map(({ line }) => line)
  }

  #remember(item: Item): Queued {
    const queued = { ...item, line: lineOf(item) }
    this.#items.set(packKey(item.key), queued)
    this.#due.add(queued)
    this.liveBytes += Buffer.byteLength(queued.line) + 1
    return queued
  }

  #forget(key: EntryKey): void {
    const queued = this.#items.get(packKey(key))
    if (!queued) return
    this.#items.delete(packKey(key))
    this.#due.delete(queued)
    this.liveBytes -= Buffer.byteLength(queued.line) + 1
  }
}

function lineOf({ key, queuedMs, fallbacks, upstream, writtenMs }: Item): string {
  const fields = ['+', key.kind, key.namespace, key.name, queuedMs, fallbacks, upstream]
  return JSON.stringify(writtenMs === queuedMs ? fields : [...fields, writtenMs])
}
