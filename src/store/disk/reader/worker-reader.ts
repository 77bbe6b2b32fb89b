import type { Codec } from '../../../content/codec.js'
import { messageOf, undefinedIfCacheError } from '../../../errors.js'
import type { Entry, EntryInfo, EntryReader, Form, StatOptions } from '../../entries.js'
import type { Apply } from '../../feed.js'
import { type EntryKey, type PackedKey, packBlobKeys, packKey, unpackKey } from '../../key.js'
import { inodesOf } from '../format/index-db.js'
import type { Change, IndexEntry } from '../format/index-entry.js'
import { Layout } from '../format/layout.js'
import { FollowedUses } from './worker-uses.js'
import { IndexReader } from './index-reader.js'
import { needsCheck, RecordReader } from './record-reader.js'

export type DiskUpdate =
  /** `changes` are those that the index does not hold yet. */
  | { type: 'attach'; inodes: string; changes: Change[] }
  | { type: 'detach' }
  | { type: 'changes'; changes: Change[] }
  | { type: 'committed' }
  | { type: 'segment-removed'; id: number }
  /** See `UseClock`. */
  | { type: 'period'; startMs: number }
  /** Sent as anything that may remove or replace an entry begins, and as it ends. */
  | { type: 'removals'; areOpen: boolean; isReclaiming: boolean }

export interface DiskFeedCalls {
  describe(): Promise<{ dir: string; salt: number; useLagMs: number }>
  follow(apply: Apply<DiskUpdate>): Promise<never>
  use(keys: PackedKey[]): Promise<void>
}

export interface FollowerParts {
  leader: DiskFeedCalls
  /** Reads through the leader. */
  remote: EntryReader
  codec: Codec
  hotBytes: number
  warning(message: string): void
}

/**
 * Reads a disk store that another worker has, and changes nothing in it. That worker acknowledges
 * no change before this one has heard of it. Whatever is out of the ordinary, such as a damaged
 * record or a folder that is being mended, is asked of that worker.
 */
export class DiskWorkerReader implements EntryReader {
  readonly #index = new IndexReader({ mayHaveLostEntries: false }, () => {})
  readonly #reader: RecordReader
  readonly #uses: FollowedUses
  #removals = { areOpen: false, isReclaiming: false }
  #removalsHeard = 0

  static async open(parts: FollowerParts): Promise<DiskWorkerReader> {
    const { dir, salt, useLagMs } = await parts.leader.describe()
    const follower = new DiskWorkerReader(parts, new Layout(dir), salt, useLagMs)
    // Left unhandled, so that a worker that has missed an update ends.
    void parts.leader.follow((update) => follower.#apply(update))
    return follower
  }

  private constructor(
    private readonly parts: FollowerParts,
    private readonly layout: Layout,
    salt: number,
    useLagMs: number,
  ) {
    this.#reader = new RecordReader({ layout, salt }, parts.codec, parts.hotBytes)
    this.#uses = new FollowedUses(useLagMs, (keys) => parts.leader.use(keys))
  }

  get epoch(): number | undefined {
    if (!this.#index.db || this.#removals.areOpen) return undefined
    return this.#removalsHeard + this.#uses.period
  }

  async stat(keys: readonly EntryKey[], options?: StatOptions): Promise<(EntryInfo | undefined)[]> {
    const found = await this.#stat(keys.map(packKey), options).catch(undefinedIfCacheError)
    return found ?? this.parts.remote.stat(keys, options)
  }

  async statBlobs(namespace: string, hashes: Buffer): Promise<(EntryInfo | undefined)[]> {
    const packed = packBlobKeys(namespace, hashes)
    const found = await this.#stat(packed).catch(undefinedIfCacheError)
    return found ?? this.parts.remote.stat(packed.map(unpackKey))
  }

  async read(entryKey: EntryKey, form: Form): Promise<Entry | undefined> {
    const { remote } = this.parts
    try {
      const key = packKey(entryKey)
      const found = this.#use(key)
      if (!found) return undefined
      // The leader removes an entry that it cannot verify.
      const onDamage = () => remote.stat([entryKey], { verify: true })
      return (
        this.#reader.recall(found, form) ?? (await this.#reader.read(key, found, form, onDamage))
      )
    } catch (error) {
      return undefinedIfCacheError(error) ?? remote.read(entryKey, form)
    }
  }

  spareMemory(isOn: boolean): void {
    this.#reader.spareMemory(isOn)
  }

  async #stat(packed: PackedKey[], options?: StatOptions) {
    const found = packed.map((key) => this.#use(key))
    // An entry is called present only once eviction knows to spare it.
    const isAtRisk = (entry?: IndexEntry) => entry && !this.#uses.isFresh(entry)
    if (this.#removals.isReclaiming && found.some(isAtRisk)) return undefined
    const checks = packed.flatMap((key, at) => {
      const entry = found[at]
      return needsCheck(entry, options) ? this.#reader.check(key, entry, options) : []
    })
    if (checks.length > 0) await Promise.all(checks)
    return found
  }

  #use(key: PackedKey): IndexEntry | undefined {
    const entry = this.#index.get(key)
    if (entry) this.#uses.note(key, entry)
    return entry
  }

  async #apply(update: DiskUpdate): Promise<void> {
    switch (update.type) {
      case 'attach':
        return this.#attach(update.inodes, update.changes)
      case 'detach':
        this.#removalsHeard++
        this.#reader.forgetPlaces()
        return this.#index.close()
      case 'changes':
        return this.#index.db && this.#index.add(update.changes)
      case 'committed':
        this.#uses.committed()
        return this.#index.refresh()
      case 'segment-removed':
        return this.#reader.segments.close(update.id)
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
      // If the folder has changed again, the leader will mend it and then send another.
      if (inodesOf(this.layout) !== inodes) return
      if (this.#index.open(this.layout, true).inodes === inodes) this.#index.add(changes)
      else void this.#index.close()
    } catch (error) {
      this.parts.warning(`a worker cannot open the index, and reads slowly: ${messageOf(error)}`)
    }
  }
}
