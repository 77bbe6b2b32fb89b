import type { Codec } from '../../content/codec.js'
import type { Frames } from '../../content/frame.js'
import type { Pieces } from '../../content/pieces.js'
import { Documents } from '../documents.js'
import {
  type Entries,
  type EntryInfo,
  isSameWrite,
  type Listed,
  type Selection,
  type WriteOptions,
} from '../entries.js'
import type { RuleUse } from '../eviction/namespace-rules.js'
import type { EvictionPolicy } from '../eviction/policy.js'
import { UseClock } from '../eviction/use-clock.js'
import type { FolderSpace, SpaceHold } from '../folder-space.js'
import { describeKey, type EntryKey, type PackedKey, packKey, unpackKey } from '../key.js'
import { NO_REPLICATION } from '../replication.js'
import type { StoreEvents, StoreStatus, Usage } from '../status.js'
import type { Store } from '../store.js'
import { DiskFeed } from './disk-feed.js'
import { claimFolder, type Folder } from './folder/folder.js'
import { upgradeFormat } from './format/format-file.js'
import type { IndexEntry } from './format/index-entry.js'
import { isReadOnly, Layout } from './format/layout.js'
import { ReadOnlyState } from './read-only-state.js'
import { DiskReader, type ReadRole } from './reader/disk-reader.js'
import { listIndex } from './reader/listing.js'
import { RecordReader } from './reader/record-reader.js'
import { type DocumentHome, fileDocument } from './staging/file-document.js'
import { Reservation } from './staging/space-limiter.js'
import { SpaceLimiters } from './staging/space-limiters.js'
import { WriteStager } from './staging/write-stager.js'
import type { WriterState } from './writer-messages.js'
import { type WriterListener, WriterSupervisor } from './writer-supervisor.js'

export interface DiskOptions {
  dir: string
  policy: EvictionPolicy
  hotBytes: number
  /** A store on a read-only volume is then served, and not refused. */
  mayBeReadOnly?: boolean
}

/** Small entries in segment files and large ones in files of their own: see docs/internals/disk-store.md. */
export class DiskStore extends DiskReader implements Store, Entries, StoreStatus {
  readonly entries: Entries = this
  readonly status: StoreStatus = this
  readonly streamedWriteBytes = 0
  readonly documents: Documents
  readonly folderSpace: FolderSpace
  /** A store that opens read-only has no feed to offer, so further workers read through the primary. */
  replication = NO_REPLICATION
  protected role!: ReadRole
  readonly #roomBytes: number
  readonly #spaces: SpaceLimiters
  readonly #clock: UseClock
  /** Entries whose use is on its way into the index. */
  readonly #touched = new Map<PackedKey, number>()
  /** While it is set, the fields below are not to be used: `#startWriting` makes them. */
  #readOnly: ReadOnlyState | undefined
  #folder!: Folder
  #feed!: DiskFeed
  #supervisor!: WriterSupervisor
  #stager!: WriteStager
  #state!: WriterState

  static async open(options: DiskOptions, codec: Codec, events: StoreEvents): Promise<DiskStore> {
    const layout = new Layout(options.dir)
    const store = new DiskStore(layout, options, events)
    const wake = () => store.#startWriting(codec)
    if (options.mayBeReadOnly && isReadOnly(options.dir)) {
      const warning = (message: string) => events.warning(message)
      store.#readOnly = await ReadOnlyState.open({ ...options, layout, codec, warning, wake })
      store.role = store.#readOnly.role
    } else {
      await wake()
      store.replication = { disk: store.#feed.calls, bucket: undefined }
    }
    return store
  }

  private constructor(
    layout: Layout,
    private readonly options: DiskOptions,
    private readonly events: StoreEvents,
  ) {
    super()
    const { policy } = options
    this.#clock = new UseClock(policy, (startMs) => this.#feed.periodStarted(startMs))
    const reclaim = (targetBytes: number, rule?: number) => this.#reclaim(targetBytes, rule)
    this.#spaces = new SpaceLimiters(policy, reclaim, (message) => events.warning(message))
    this.#roomBytes = Math.floor(this.#spaces.plan.lowBytes)
    const home: DocumentHome = {
      space: this.#spaces.folder,
      isReadOnly: () => this.#readOnly !== undefined,
      writableFolder: async () => {
        await this.#readOnly?.checkAwake()
        return this.#folder
      },
    }
    const documentOf = (name: string) => fileDocument(layout.document(name), home)
    this.documents = new Documents(policy.maxBytes, documentOf)
    this.folderSpace = { dir: layout.root, maxBytes: policy.maxBytes, hold: () => this.#hold() }
  }

  get maxEntryBytes(): number {
    if (this.#readOnly) return this.options.policy.maxBytes
    return Math.max(0, this.#roomBytes - this.#state.overheadBytes)
  }

  get reservedBytes(): number {
    return this.#spaces.reservedBytes
  }

  get fault(): string | undefined {
    return this.#readOnly ? undefined : this.#supervisor.fault
  }

  get epoch(): number | undefined {
    if (this.#readOnly) return undefined
    const { open, ended } = this.#feed.removals
    return open === 0 && this.#supervisor.isSteady ? ended + this.#clock.period : undefined
  }

  write(key: EntryKey, content: Pieces, options: WriteOptions): Promise<boolean> {
    if (this.#readOnly) return this.#onceAwake(this.write, key, content, options)
    return this.#writing(key, options, this.#stager.write(key, content, options))
  }

  writeFrames(key: EntryKey, frames: Frames, options: WriteOptions): Promise<boolean> {
    if (this.#readOnly) return this.#onceAwake(this.writeFrames, key, frames, options)
    return this.#writing(key, options, this.#stager.writeFrames(key, frames, options))
  }

  delete(key: EntryKey): Promise<boolean> {
    if (this.#readOnly) return this.#onceAwake(this.delete, key)
    return this.#feed.countRemoval(this.#supervisor.ask({ op: 'delete', key: packKey(key) }))
  }

  async *list(selection: Selection): AsyncIterable<Listed[]> {
    await this.#readOnly?.checkAwake()
    yield* listIndex(this.#supervisor, selection)
  }

  async purge(listed: readonly Listed[]): Promise<number> {
    if (this.#readOnly) return this.#onceAwake(this.purge, listed)
    const entries = listed
      .map(({ key, info }): [PackedKey, EntryInfo] => [packKey(key), info])
      .filter(([key, info]) => isSameWrite(this.#supervisor.index.get(key), info))
    await this.#feed.countRemoval(this.#supervisor.ask({ op: 'purge', entries }))
    return entries.filter(([key]) => !this.#supervisor.index.get(key)).length
  }

  settle(): Promise<void> | undefined {
    return this.#readOnly ? undefined : this.#feed.settle()
  }

  usage(): Usage {
    const { entries, logicalBytes, diskBytes } = this.#readOnly?.totals ?? this.#state
    return { entries, logicalBytes, storedBytes: diskBytes, maxBytes: this.options.policy.maxBytes }
  }

  ruleUses(): readonly RuleUse[] {
    return (this.#readOnly?.totals ?? this.#state).ruleUses
  }

  async close(): Promise<void> {
    if (this.#readOnly) await this.#readOnly.close()
    if (this.#readOnly) return // It has not woken meanwhile.
    this.#spaces.stop()
    await this.#supervisor.close()
    this.role.records.segments.closeAll()
    await this.#folder.release()
  }

  /** Claims the folder, and starts the writer. */
  async #startWriting(codec: Codec): Promise<void> {
    const { events } = this
    const { dir, policy, hotBytes } = this.options
    const folder = await claimFolder(dir, () =>
      events.warning(`waiting for the server that is stopping to let go of ${dir}`),
    )
    const records = new RecordReader(folder, codec, hotBytes)
    const listener: WriterListener = {
      heard: (notice) => {
        if (notice.type === 'committed') this.#touched.clear()
        if (notice.type === 'segment-removed') records.segments.close(notice.id)
        if (notice.type !== 'report') return
        this.#state = notice.state
        this.#clock.advanceTo(notice.state.newestUseMs)
        this.#spaces.update(notice.state)
      },
      writerStarting: () => {
        feed.removals.ended++
        records.forgetPlaces()
      },
    }
    const feed = new DiskFeed(folder, policy, (key) => this.#use(key))
    const { reserved } = this.#spaces
    const setup = { dir, salt: folder.salt, policy, compression: codec.compression, reserved }
    const supervisor = new WriterSupervisor(folder, setup, events, listener, feed)
    const stamp = (key: PackedKey, bytes: number): number => this.#stamp(key, bytes)
    this.#folder = folder
    this.#feed = feed
    this.#supervisor = supervisor
    this.#stager = new WriteStager(folder, this.#spaces, supervisor, records, codec, stamp)
    try {
      upgradeFormat(folder.layout)
      await supervisor.open()
    } catch (error) {
      await folder.release()
      throw error
    }
    this.#spaces.start()
    this.#readOnly = undefined
    this.role = {
      records,
      doubtsIndex: false,
      fallback: undefined,
      pause: () => supervisor.mending.done,
      use: (key) => this.#use(key),
      spare: (keys) => (this.#spaces.isReclaiming ? this.#spare(keys) : undefined),
      discard: (key, damaged, detail) => this.#discard(key, damaged, detail),
    }
  }

  /** It takes a method, since a closure would cost every write an allocation. */
  async #onceAwake<Args extends unknown[], Result>(
    change: (...args: Args) => Promise<Result>,
    ...args: Args
  ): Promise<Result> {
    await this.#readOnly?.checkAwake()
    return change.apply(this, args)
  }

  #hold(): SpaceHold {
    const hold = new Reservation(this.#spaces.folder, { isLasting: true })
    return {
      growTo: async (bytes) => {
        if (this.#readOnly) await this.#readOnly.checkAwake()
        if (bytes > hold.bytes) await hold.growTo(bytes)
      },
      release: () => hold.release(),
    }
  }

  #writing(
    { kind }: EntryKey,
    { ifAbsent }: WriteOptions,
    write: Promise<boolean>,
  ): Promise<boolean> {
    return !ifAbsent && (kind === 'cas' || kind === 'ac') ? this.#feed.countRemoval(write) : write
  }

  #reclaim(targetBytes: number, rule: number | undefined): Promise<boolean> {
    const ask = () =>
      this.#supervisor.ask({ op: 'reclaim', targetBytes, rule, nowMs: this.#clock.nowMs })
    // The further workers hear of it first, and answer with the uses that they have yet to tell.
    const afterTheirUses = Promise.resolve().then(() => this.settle())
    return this.#feed.countRemoval(afterTheirUses.then(ask), true)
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

  #spare(keys: readonly PackedKey[]): Promise<(IndexEntry | undefined)[]> | undefined {
    if (!keys.some((key) => this.#touched.has(key))) return undefined
    const { index } = this.#supervisor
    return this.#supervisor.ask({ op: 'barrier' }).then(() => keys.map((key) => index.get(key)))
  }

  /** The writer decides whether the record is damaged, or only no longer the key's. */
  async #discard(key: PackedKey, { file, offset }: IndexEntry, detail: string) {
    const discarding = this.#supervisor.ask({ op: 'discard', key, place: { file, offset } })
    if (await this.#feed.countRemoval(discarding))
      this.events.corrupt(1, `${describeKey(unpackKey(key))}: ${detail}`)
    return this.#supervisor.index.get(key)
  }
}
