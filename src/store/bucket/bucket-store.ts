import { inParallel } from '../../concurrency/semaphore.js'
import type { Codec } from '../../content/codec.js'
import type { Frames } from '../../content/frame.js'
import type { Pieces } from '../../content/pieces.js'
import type { DiskStore } from '../disk/disk-store.js'
import { Documents } from '../documents.js'
import type { Entries } from '../entries.js'
import { isSameWrite, type Listed, type Selection, type WriteOptions } from '../entries.js'
import type { RuleUse } from '../eviction/namespace-rules.js'
import { writersBytesOf } from '../eviction/policy.js'
import { Feed } from '../feed.js'
import { describeKey, type EntryKey } from '../key.js'
import type { Replication } from '../replication.js'
import type { StoreEvents, StoreStatus, Usage } from '../status.js'
import type { Store } from '../store.js'
import { bucketDocument } from './bucket-document.js'
import { type BucketOptions, BucketReader, PARALLEL_LOOKUPS } from './bucket-reader.js'
import { EvictionScheduler } from './eviction/scheduler.js'
import { entryIn, listBucket } from './listing.js'
import type { ObjectStore } from './object-store.js'
import { ObjectWriter } from './object-writer.js'
import { GuardedBucket } from './one-replica/guarded-bucket.js'
import type { BucketFeedCalls, BucketUpdate } from './worker-reader.js'

/** A bucket that any number of replicas share, with a local read cache: see docs/internals/bucket-store.md. */
export class BucketStore extends BucketReader implements Store, Entries, StoreStatus {
  readonly entries: Entries = this
  readonly status: StoreStatus = this
  readonly fault = undefined
  readonly reservedBytes = 0
  readonly maxEntryBytes: number
  readonly streamedWriteBytes: number
  readonly documents: Documents
  readonly replication: Replication
  readonly folderSpace: Store['folderSpace']
  readonly #writer: ObjectWriter
  readonly #feed = new Feed<BucketUpdate>()
  readonly #scheduler: EvictionScheduler
  readonly #closing = new AbortController()

  /** It takes over `driver` and `disk`, and closes them too if it cannot open. */
  static async open(
    driver: ObjectStore,
    options: BucketOptions,
    disk: DiskStore,
    codec: Codec,
    events: StoreEvents,
  ): Promise<BucketStore> {
    const bucket = new GuardedBucket(driver, events.warning)
    const store = new BucketStore(bucket, options, disk, codec, events)
    try {
      await store.#start()
      return store
    } catch (error) {
      await bucket.close()
      await disk.close()
      throw error
    }
  }

  private constructor(
    bucket: ObjectStore,
    options: BucketOptions,
    protected override readonly disk: DiskStore,
    private readonly codec: Codec,
    events: StoreEvents,
  ) {
    const changes = {
      touch: bucket.touch.bind(bucket),
      discard: async (key: EntryKey, detail: string) => {
        await this.#remove(key)
        events.corrupt(1, `${describeKey(key)}: ${detail}`)
      },
    }
    super(bucket, options, disk, changes, events.warning)
    const { policy, maxBlobBytes } = options
    this.maxEntryBytes = Math.min(
      maxBlobBytes,
      Math.floor(writersBytesOf(policy) * policy.lowWatermark),
    )
    const uploads = bucket.uploads(this.maxEntryBytes)
    this.streamedWriteBytes = uploads.heldBytes
    this.#writer = new ObjectWriter(this, uploads)
    this.documents = new Documents(policy.maxBytes, (name) => bucketDocument(this, name), true)
    const feed: BucketFeedCalls = { ...changes, follow: (apply) => this.#feed.add(apply) }
    this.replication = { ...disk.replication, bucket: { feed, copies: disk.entries } }
    this.folderSpace = disk.folderSpace
    this.#scheduler = new EvictionScheduler(bucket, this.shared, policy, events)
  }

  async write(key: EntryKey, content: Pieces, options: WriteOptions): Promise<boolean> {
    this.shared.checkUp()
    return this.writeFrames(key, await this.codec.encode(content), options)
  }

  async writeFrames(key: EntryKey, frames: Frames, options: WriteOptions): Promise<boolean> {
    this.shared.checkUp()
    this.#scheduler.admit(key.namespace)
    const written = await this.#writer.write(key, frames, options)
    await this.#tellEveryWorker(key)
    if (!written) return false
    const { header, bytes } = written
    this.#scheduler.noteWrite(key.namespace, header.recordBytes, header.logicalBytes)
    if (bytes && key.kind === 'cas') await this.copies.keep(key, header, bytes)
    return true
  }

  async delete(key: EntryKey): Promise<boolean> {
    this.changed(key)
    const existed = (await this.objects.probe(key)) !== undefined
    await (existed ? this.#remove(key) : this.#tellEveryWorker(key, true))
    return existed
  }

  list(selection: Selection): AsyncIterable<Listed[]> {
    return listBucket(this.bucket, selection)
  }

  async purge(entries: readonly Listed[]): Promise<number> {
    const purgeOne = async ({ key, info }: Listed): Promise<boolean> => {
      const now = await entryIn(this.bucket, this.bucket.names.entry(key))
      if (!isSameWrite(now?.info, info)) return false
      await this.#removeQuietly(key)
      return true
    }
    try {
      return (await inParallel(entries, PARALLEL_LOOKUPS, purgeOne)).filter(Boolean).length
    } finally {
      if (entries.some(({ key }) => key.kind === 'cas')) await this.shared.announceDeletion()
    }
  }

  settle(): Promise<void> | undefined {
    return this.#feed.settle()
  }

  usage(): Usage {
    return this.#scheduler.estimate.usage()
  }

  ruleUses(): RuleUse[] {
    return this.#scheduler.estimate.ruleUses()
  }

  async close(): Promise<void> {
    this.#closing.abort()
    await Promise.all([this.#scheduler.close(), this.useTracker.idle()])
    await this.bucket.close()
    await this.disk.close()
  }

  async #start(): Promise<void> {
    await this.bucket.check()
    const { state, version } = await this.shared.fresh()
    if (version === undefined)
      await this.shared.write(state, version).then(() => this.shared.fresh())
    void this.shared.poll((snapshot) => {
      this.useTracker.rescue(snapshot)
      this.#scheduler.consider(snapshot)
    }, this.#closing.signal)
  }

  async #remove(key: EntryKey): Promise<void> {
    await this.#removeQuietly(key)
    if (key.kind === 'cas') await this.shared.announceDeletion()
  }

  /** Other replicas go on serving their copies of a blob until its deletion is announced. */
  async #removeQuietly(key: EntryKey): Promise<void> {
    await this.bucket.delete(this.bucket.names.entry(key))
    await this.#tellEveryWorker(key, true)
    if (key.kind === 'cas') await this.copies.drop(key)
  }

  #tellEveryWorker(key: EntryKey, isGone = false): Promise<void> | undefined {
    this.changed(key, isGone)
    this.#feed.publish({ key, isGone })
    return this.settle()
  }
}
