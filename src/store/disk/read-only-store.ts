import fs from 'node:fs'
import type { Codec } from '../../content/codec.js'
import { CacheError, messageOf, SetupError, undefinedIfCorrupt } from '../../errors.js'
import { type Documents, documentsOf } from '../documents.js'
import type { Entry, EntryInfo, Form, StatOptions } from '../entries.js'
import { type Entries, statByKeys } from '../entries.js'
import { NamespaceRules, type RuleUse } from '../eviction/namespace-rules.js'
import type { FolderSpace, SpaceHold } from '../folder-space.js'
import { type EntryKey, packKey } from '../key.js'
import { NO_REPLICATION } from '../replication.js'
import type { StoreEvents, StoreStatus, Usage } from '../status.js'
import type { Store } from '../store.js'
import { type DiskOptions, DiskStore } from './disk-store.js'
import type { Folder } from './folder/folder.js'
import { checkUnclaimed } from './folder/lock.js'
import { readFormat } from './format/format-file.js'
import { IndexDb } from './format/index-db.js'
import { OWN_FILE } from './format/index-entry.js'
import { isReadOnly, Layout } from './format/layout.js'
import { RecordReader } from './reader/record-reader.js'
import { indexBytes, indexIsSound } from './repair/index-health.js'
import { readDocument } from './staging/file-document.js'
import { PendingIndex } from './writer/pending-index.js'

const LOOK_MS = 1000

/**
 * A disk store whose volume is read-only at start. It serves what the index has and refuses
 * changes. Once the volume can be written, it opens the store properly and passes every call on.
 */
export class ReadOnlyStore implements Store, Entries, StoreStatus {
  readonly entries: Entries = this
  readonly status: StoreStatus = this
  readonly replication = NO_REPLICATION
  readonly streamedWriteBytes = 0
  readonly documents: Documents
  readonly folderSpace: FolderSpace
  readonly #reader: RecordReader
  readonly #timer = setInterval(() => this.#wakeIfWritable(), LOOK_MS).unref()
  /** Undefined while it is closed, and then `#writable` decides what a call gets. */
  #index: IndexDb | undefined
  readonly #usage: Usage
  readonly #ruleUses: readonly RuleUse[]
  /** Set from the moment that the index is closed, so that calls wait for the outcome. */
  #waking: Promise<DiskStore | undefined> | undefined
  #awake: DiskStore | undefined

  static async open(options: DiskOptions, codec: Codec, events: StoreEvents): Promise<Store> {
    const layout = new Layout(options.dir)
    const salt = readFormat(layout)
    if (salt === undefined || indexBytes(layout) === 0 || !(await indexIsSound(layout, 'whole'))) {
      throw new SetupError(
        `storage.dir: ${options.dir} is on a read-only volume, and has no store with a sound index.`,
      )
    }
    await checkUnclaimed(layout)
    events.warning('the cache volume is read-only: refusing writes until that changes')
    return new ReadOnlyStore({ layout, salt }, options, codec, events)
  }

  private constructor(
    private readonly folder: Pick<Folder, 'layout' | 'salt'>,
    private readonly options: DiskOptions,
    private readonly codec: Codec,
    private readonly events: StoreEvents,
  ) {
    const { layout } = folder
    const { maxBytes } = options.policy
    this.#reader = new RecordReader(folder, codec, 0)
    const index = new IndexDb(layout)
    this.#index = index
    const { totals, segments, ruleUses } = new PendingIndex(
      index,
      new NamespaceRules(options.policy),
    )
    const { entries, logicalBytes, blobFileBytes } = totals
    this.#ruleUses = ruleUses.all
    const segmentBytes = [...segments.values()].reduce((sum, one) => sum + one.bytes, 0)
    const storedBytes = blobFileBytes + segmentBytes + indexBytes(layout)
    this.#usage = { entries, logicalBytes, storedBytes, maxBytes }
    this.folderSpace = { dir: layout.root, maxBytes, hold: () => this.#hold() }
    this.documents = documentsOf({ storeBytes: maxBytes, areShared: false }, (name, bytes) => ({
      isShared: false,
      maxBytes: bytes,
      read: () =>
        this.#awake?.documents.open(name).read() ??
        readDocument(layout.document(name), 'read-only'),
      write: async (...args) => (await this.#writable()).documents.open(name).write(...args),
    }))
  }

  get maxEntryBytes(): number {
    return this.#awake?.maxEntryBytes ?? this.#usage.maxBytes
  }

  get reservedBytes(): number {
    return this.#awake?.reservedBytes ?? 0
  }

  get fault(): string | undefined {
    return this.#awake?.fault
  }

  get epoch(): number | undefined {
    return this.#awake?.epoch
  }

  async stat(keys: readonly EntryKey[], options?: StatOptions): Promise<(EntryInfo | undefined)[]> {
    const index = this.#index
    if (!index) return (await this.#writable()).stat(keys, options)
    // After a crash the index can name a record that has been replaced since, so each is looked at.
    const found = keys.map(packKey).map((key) => ({ key, indexed: index.get(key) }))
    const infos: (EntryInfo | undefined)[] = []
    for (const { key, indexed } of found) {
      const isFile = indexed?.offset === OWN_FILE && !options?.verify
      const look =
        indexed && (isFile ? this.#reader.checkFile(indexed) : this.#reader.verify(key, indexed))
      infos.push(await look?.then(() => indexed, undefinedIfCorrupt))
    }
    return infos
  }

  statBlobs(namespace: string, hashes: Buffer): Promise<(EntryInfo | undefined)[]> {
    return statByKeys(this, namespace, hashes)
  }

  settle(): undefined {}

  async read(entryKey: EntryKey, form: Form): Promise<Entry | undefined> {
    if (!this.#index) return (await this.#writable()).read(entryKey, form)
    const key = packKey(entryKey)
    const indexed = this.#index.get(key)
    return indexed && this.#reader.open(key, indexed).catch(undefinedIfCorrupt)
  }

  write: Entries['write'] = async (...args) => (await this.#writable()).write(...args)
  writeFrames: Entries['writeFrames'] = async (...args) =>
    (await this.#writable()).writeFrames(...args)
  delete: Entries['delete'] = async (key) => (await this.#writable()).delete(key)
  purge: Entries['purge'] = async (entries) => (await this.#writable()).purge(entries)

  async *list(...args: Parameters<Entries['list']>) {
    yield* (await this.#writable()).list(...args)
  }

  usage(): Usage {
    return this.#awake?.usage() ?? this.#usage
  }

  ruleUses(): readonly RuleUse[] {
    return this.#awake?.ruleUses() ?? this.#ruleUses
  }

  spareMemory(isOn: boolean): void {
    this.#awake?.spareMemory(isOn)
  }

  async close(): Promise<void> {
    clearInterval(this.#timer)
    await ((await this.#waking) ?? this.#index)?.close()
    this.#reader.segments.closeAll()
  }

  /** It can grow once the volume can be written. */
  #hold(): SpaceHold {
    let hold: SpaceHold | undefined
    return {
      growTo: async (bytes) => {
        const { folderSpace } = await this.#writable()
        hold ??= folderSpace.hold()
        await hold.growTo(bytes)
      },
      release: () => hold?.release(),
    }
  }

  async #writable(): Promise<DiskStore> {
    const store = await this.#waking
    if (!store) throw new CacheError('unavailable', 'the cache volume is read-only')
    return store
  }

  #wakeIfWritable(): void {
    const { layout } = this.folder
    if (this.#waking || !fs.existsSync(layout.formatFile) || isReadOnly(layout.root)) return
    this.#waking = this.#wake()
  }

  async #wake(): Promise<DiskStore | undefined> {
    const index = this.#index
    this.#index = undefined
    try {
      await index?.close()
      this.#awake = await DiskStore.open(this.options, this.codec, this.events)
      clearInterval(this.#timer)
      this.#reader.segments.closeAll()
      this.events.warning('the cache volume can be written again')
    } catch (error) {
      this.events.warning(`cannot open the store for writing: ${messageOf(error)}`)
      this.#reopenIndex()
      this.#waking = undefined
    }
    return this.#awake
  }

  #reopenIndex(): void {
    try {
      this.#index = new IndexDb(this.folder.layout)
    } catch (error) {
      this.events.warning(
        `cannot read the index until the volume can be written: ${messageOf(error)}`,
      )
    }
  }
}
