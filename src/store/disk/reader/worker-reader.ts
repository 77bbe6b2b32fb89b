import type { Codec } from '../../../content/codec.js'
import { CacheError, messageOf } from '../../../errors.js'
import type { EntryReader } from '../../entries.js'
import { unpackKey } from '../../key.js'
import type { DiskFeedCalls, DiskUpdate } from '../disk-feed.js'
import { inodesOf } from '../format/index-db.js'
import type { Change, IndexEntry } from '../format/index-entry.js'
import { Layout } from '../format/layout.js'
import { DiskReader, type ReadRole } from './disk-reader.js'
import { IndexReader } from './index-reader.js'
import { RecordReader } from './record-reader.js'
import { WorkerUses } from './worker-uses.js'

export interface WorkerParts {
  feed: DiskFeedCalls
  /** Reads through the primary. */
  primary: EntryReader
  codec: Codec
  hotBytes: number
  warning(message: string): void
}

/**
 * A further worker's reader of the primary's disk store. It changes nothing, and the primary
 * acknowledges no change before this has heard of it. Whatever is out of the ordinary, such as a
 * damaged record or a folder that is being mended, is asked of the primary.
 */
export class DiskWorkerReader extends DiskReader {
  protected readonly role: ReadRole
  readonly #index = new IndexReader({ mayHaveLostEntries: false }, () => {})
  readonly #uses: WorkerUses
  #removals = { areOpen: false, isReclaiming: false }
  #removalsHeard = 0

  static async open(parts: WorkerParts): Promise<DiskWorkerReader> {
    const { feed } = parts
    const { dir, salt, useLagMs } = await feed.describe()
    const reader = new DiskWorkerReader(parts, new Layout(dir), salt, useLagMs)
    // Left unhandled, so that a worker that has missed an update ends.
    void feed.follow((update) => reader.#apply(update))
    return reader
  }

  private constructor(
    private readonly parts: WorkerParts,
    private readonly layout: Layout,
    salt: number,
    useLagMs: number,
  ) {
    super()
    const { feed, primary, codec, hotBytes } = parts
    this.#uses = new WorkerUses(useLagMs, (keys) => feed.use(keys))
    const isAtRisk = (entry?: IndexEntry) => entry && !this.#uses.isFresh(entry)
    this.role = {
      records: new RecordReader({ layout, salt }, codec, hotBytes),
      doubtsIndex: false,
      fallback: primary,
      pause: () => undefined,
      use: (key) => {
        const entry = this.#index.get(key)
        if (entry) this.#uses.note(key, entry)
        return entry
      },
      spare: (_, found) =>
        this.#removals.isReclaiming && found.some(isAtRisk)
          ? Promise.reject(new CacheError('unavailable', 'only the primary can spare an entry'))
          : undefined,
      // The primary removes an entry that it cannot verify.
      discard: async (key) => void (await primary.stat([unpackKey(key)], { verify: true })),
    }
  }

  get epoch(): number | undefined {
    if (!this.#index.db || this.#removals.areOpen) return undefined
    return this.#removalsHeard + this.#uses.period
  }

  async #apply(update: DiskUpdate): Promise<void> {
    switch (update.type) {
      case 'attach':
        return this.#attach(update.inodes, update.changes)
      case 'detach':
        this.#removalsHeard++
        this.role.records.forgetPlaces()
        return this.#index.close()
      case 'changes':
        return this.#index.db && this.#index.add(update.changes)
      case 'committed':
        this.#uses.committed()
        return this.#index.refresh()
      case 'segment-removed':
        return this.role.records.segments.close(update.id)
      case 'period':
        return this.#uses.startPeriod(update.startMs)
      case 'removals':
        this.#removals = update
        this.#removalsHeard++
        // Eviction begins once this is answered, and must know of every use until now.
        return this.#uses.send()
    }
  }

  #attach(inodes: string, changes: Change[]): void {
    try {
      // If the folder has changed again, the primary will mend it and then send another.
      if (inodesOf(this.layout) !== inodes) return
      if (this.#index.open(this.layout, true).inodes === inodes) this.#index.add(changes)
      else void this.#index.close()
    } catch (error) {
      this.parts.warning(`a worker cannot open the index, and reads slowly: ${messageOf(error)}`)
    }
  }
}
