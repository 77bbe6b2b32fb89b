import type { Codec } from '../../content/codec.js'
import type { Frames } from '../../content/frame.js'
import type { Pieces } from '../../content/pieces.js'
import { isCacheError } from '../../errors.js'
import { type Documents, documentsOf } from '../documents.js'
import type { Entries } from '../entries.js'
import {
  type Entry,
  type EntryInfo,
  type Form,
  isSameWrite,
  type Listed,
  type Selection,
  type StatOptions,
  type WriteOptions,
} from '../entries.js'
import type { RuleUse } from '../eviction/namespace-rules.js'
import type { EvictionPolicy } from '../eviction/policy.js'
import { UseClock } from '../eviction/use-clock.js'
import type { FolderSpace } from '../folder-space.js'
import {
  describeKey,
  type EntryKey,
  type PackedKey,
  packBlobKeys,
  packKey,
  unpackKey,
} from '../key.js'
import type { Replication } from '../replication.js'
import type { StoreEvents, StoreStatus, Usage } from '../status.js'
import type { Store } from '../store.js'
import { DiskFeed } from './disk-feed.js'
import { claimFolder, type Folder } from './folder/folder.js'
import type { IndexEntry } from './format/index-entry.js'
import { listIndex } from './reader/listing.js'
import { needsCheck, RecordReader } from './reader/record-reader.js'
import { Removals } from './removals.js'
import { FileDocument } from './staging/file-document.js'
import { SpaceLimiters } from './staging/space-limiters.js'
import { WriteStager } from './staging/write-stager.js'
import type { WriterState } from './writer-messages.js'
import { type WriterListener, WriterSupervisor } from './writer-supervisor.js'

export interface DiskOptions {
  dir: string
  policy: EvictionPolicy
  hotBytes: number
}

/** Small entries in segment files and large ones in files of their own: see docs/internals/disk-store.md. */
export class DiskStore implements Store, Entries, StoreStatus {
  readonly entries: Entries = this
  readonly status: StoreStatus = this
  readonly streamedWriteBytes = 0
  readonly documents: Documents
  readonly folderSpace: FolderSpace
  readonly replication: Replication
  readonly #leader: DiskFeed
  readonly #roomBytes: number
  readonly #supervisor: WriterSupervisor
  readonly #spaces: SpaceLimiters
  readonly #reader: RecordReader
  readonly #stager: WriteStager
  readonly #clock: UseClock
  /** Entries whose use is on its way into the index. */
  readonly #touched = new Map<PackedKey, number>()
  readonly #removals = new Removals((...state) => this.#leader.removalsChanged(...state))
  /** Reported by the writer before the store is open. */
  #state!: WriterState

  static async open(options: DiskOptions, codec: Codec, events: StoreEvents): Promise<DiskStore> {
    const folder = await claimFolder(options.dir, () =>
      events.warning(`waiting for the server that is stopping to let go of ${options.dir}`),
    )
    const store = new DiskStore(folder, options, codec, events)
    try {
      await store.#supervisor.open()
    } catch (error) {
      await folder.release()
      throw error
    }
    store.#spaces.start()
    return store
  }

  private constructor(
    private readonly folder: Folder,
    private readonly options: DiskOptions,
    codec: Codec,
    private readonly events: StoreEvents,
  ) {
    this.#reader = new RecordReader(folder, codec, options.hotBytes)
    this.#leader = new DiskFeed(folder, options.policy, (key) => this.#use(key))
    this.replication = { disk: this.#leader.calls, bucket: undefined }
    this.#clock = new UseClock(options.policy, (startMs) => this.#leader.periodStarted(startMs))
    this.#spaces = new SpaceLimiters(options.policy, {
      reclaim: (targetBytes, rule) => this.#reclaim(targetBytes, rule),
      reservedChanged: (bytes) => this.#supervisor.setReservedBytes(bytes),
      warning: (message) => events.warning(message),
    })
    const { layout } = folder
    this.documents = documentsOf(
      { storeBytes: options.policy.maxBytes, areShared: false },
      (name, bytes) => new FileDocument(layout.document(name), bytes, folder, this.#spaces.folder),
    )
    const { maxBytes } = options.policy
    this.folderSpace = { dir: layout.root, maxBytes, hold: () => this.#spaces.holdLasting() }
    this.#roomBytes = Math.floor(this.#spaces.plan.lowBytes)
    const listener: WriterListener = {
      stateChanged: (state) => {
        this.#state = state
        this.#clock.advanceTo(state.newestUseMs)
        this.#spaces.update(state)
      },
      committed: () => this.#touched.clear(),
      segmentRemoved: (id) => this.#reader.segments.close(id),
      writerStarting: () => {
        this.#removals.ended++
        this.#reader.forgetPlaces()
      },
    }
    this.#supervisor = new WriterSupervisor(
      folder,
      options.policy,
      codec.compression,
      events,
      listener,
      this.#leader,
    )
    const stamp = (key: PackedKey, bytes: number): number => this.#stamp(key, bytes)
    this.#stager = new WriteStager(
      folder,
      this.#spaces,
      this.#supervisor,
      this.#reader.hot,
      codec,
      stamp,
    )
  }

  get maxEntryBytes(): number {
    return Math.max(0, this.#roomBytes - this.#state.overheadBytes)
  }

  get reservedBytes(): number {
    return this.#spaces.reservedBytes
  }

  get fault(): string | undefined {
    return this.#supervisor.fault
  }

  get epoch(): number | undefined {
    const { areOpen, ended } = this.#removals
    return !areOpen && this.#supervisor.isSteady ? ended + this.#clock.period : undefined
  }

  stat(keys: readonly EntryKey[], options?: StatOptions): Promise<(EntryInfo | undefined)[]> {
    return this.#stat(keys.map(packKey), options)
  }

  statBlobs(namespace: string, hashes: Buffer): Promise<(EntryInfo | undefined)[]> {
    return this.#stat(packBlobKeys(namespace, hashes))
  }

  async #stat(packed: PackedKey[], options?: StatOptions): Promise<(EntryInfo | undefined)[]> {
    if (this.#supervisor.mending.done) await this.#supervisor.mending.done
    let found = packed.map((key) => this.#use(key))
    if (this.#spaces.isReclaiming && packed.some((key) => this.#touched.has(key))) {
      // An entry is called present only once eviction knows to spare it.
      await this.#supervisor.ask({ op: 'barrier' })
      found = packed.map((key) => this.#supervisor.index.get(key))
    }
    if (!found.some((entry) => needsCheck(entry, options))) return found
    return Promise.all(
      packed.map((key, at) => {
        const indexed = found[at]
        if (!needsCheck(indexed, options)) return indexed
        return this.#unlessDamaged(key, indexed, async (entry) => {
          await this.#reader.check(key, entry, options)
          return entry
        })
      }),
    )
  }

  async read(entryKey: EntryKey, form: Form): Promise<Entry | undefined> {
    if (this.#supervisor.mending.done) await this.#supervisor.mending.done
    const key = packKey(entryKey)
    const found = this.#use(key)
    if (!found) return undefined
    return (
      this.#reader.recall(found, form) ??
      this.#unlessDamaged(key, found, (indexed) =>
        this.#reader.read(key, indexed, form, (detail) => this.#discard(key, indexed, detail)),
      )
    )
  }

  write(key: EntryKey, content: Pieces, options: WriteOptions): Promise<boolean> {
    return this.#writing(key, options, this.#stager.write(key, content, options))
  }

  writeFrames(key: EntryKey, frames: Frames, options: WriteOptions): Promise<boolean> {
    return this.#writing(key, options, this.#stager.writeFrames(key, frames, options))
  }

  delete(key: EntryKey): Promise<boolean> {
    return this.#removals.count(this.#supervisor.ask({ op: 'delete', key: packKey(key) }))
  }

  list(selection: Selection): AsyncIterable<Listed[]> {
    return listIndex(this.#supervisor, selection)
  }

  async purge(listed: readonly Listed[]): Promise<number> {
    const entries = listed
      .map(({ key, info }): [PackedKey, EntryInfo] => [packKey(key), info])
      .filter(([key, info]) => isSameWrite(this.#supervisor.index.get(key), info))
    await this.#removals.count(this.#supervisor.ask({ op: 'purge', entries }))
    return entries.filter(([key]) => !this.#supervisor.index.get(key)).length
  }

  settle(): Promise<void> | undefined {
    return this.#leader.settle()
  }

  usage(): Usage {
    const { entries, logicalBytes, diskBytes } = this.#state
    return { entries, logicalBytes, storedBytes: diskBytes, maxBytes: this.options.policy.maxBytes }
  }

  ruleUses(): readonly RuleUse[] {
    return this.#state.ruleUses
  }

  spareMemory(isOn: boolean): void {
    this.#reader.spareMemory(isOn)
  }

  async close(): Promise<void> {
    this.#spaces.stop()
    await this.#supervisor.close()
    this.#reader.segments.closeAll()
    await this.folder.release()
  }

  #writing(
    { kind }: EntryKey,
    { ifAbsent }: WriteOptions,
    write: Promise<boolean>,
  ): Promise<boolean> {
    return !ifAbsent && (kind === 'cas' || kind === 'ac') ? this.#removals.count(write) : write
  }

  #reclaim(targetBytes: number, rule: number | undefined): Promise<boolean> {
    const ask = () =>
      this.#supervisor.ask({ op: 'reclaim', targetBytes, rule, nowMs: this.#clock.nowMs })
    // The other workers hear of it first, and answer with the uses that they have yet to tell.
    const afterTheirUses = Promise.resolve().then(() => this.settle())
    return this.#removals.count(afterTheirUses.then(ask), true)
  }

  #use(key: PackedKey): IndexEntry | undefined {
    const entry = this.#supervisor.index.get(key)
    if (!entry || this.#clock.isFresh(entry.lastUsedMs)) return entry
    if (!this.#clock.isFresh(this.#touched.get(key) ?? 0)) {
      const usedMs = this.#stamp(key, entry.recordBytes)
      this.#touched.set(key, usedMs)
      this.#supervisor.writer.touch(key, usedMs)
    }
    return entry
  }

  #stamp(key: PackedKey, bytes: number): number {
    return this.#clock.stamp(bytes, this.#spaces.capacityFor(key))
  }

  /**
   * Runs a read of a key's record. A record that was moved, replaced or evicted just now looks like
   * a damaged one, so the writer decides which it is and the read starts again.
   */
  async #unlessDamaged<Result>(
    key: PackedKey,
    found: IndexEntry,
    read: (entry: IndexEntry) => Promise<Result>,
  ): Promise<Result | undefined> {
    let entry: IndexEntry | undefined = found
    for (; entry; entry = this.#supervisor.index.get(key)) {
      try {
        return await read(entry)
      } catch (error) {
        if (!isCacheError(error, 'corrupt')) throw error
        await this.#discard(key, entry, error.message)
      }
    }
    return undefined
  }

  async #discard(key: PackedKey, { file, offset }: IndexEntry, detail: string): Promise<void> {
    const discarding = this.#supervisor.ask({ op: 'discard', key, place: { file, offset } })
    if (!(await this.#removals.count(discarding))) return
    this.events.corrupt(1, `${describeKey(unpackKey(key))}: ${detail}`)
  }
}
