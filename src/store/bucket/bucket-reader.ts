import { setTimeout } from 'node:timers/promises'
import { inParallel } from '../../concurrency/semaphore.js'
import { isSpliced } from '../chunk-list.js'
import type { Entries, Entry, EntryInfo, EntryReader, Form, StatOptions } from '../entries.js'
import { statByKeys } from '../entries.js'
import { NamespaceRules } from '../eviction/namespace-rules.js'
import type { EvictionPolicy } from '../eviction/policy.js'
import type { EntryKey } from '../key.js'
import { SharedState } from './eviction/shared-state.js'
import { UseTracker } from './eviction/use-tracker.js'
import { LocalCopies } from './local-copies.js'
import { ObjectReader } from './object-reader.js'
import type { ObjectStore } from './object-store.js'

export interface BucketOptions {
  policy: EvictionPolicy
  maxBlobBytes: number
  /** After so long without an answer, the bucket counts as down. */
  timeoutMs: number
  /** Loads the driver. It sends no request yet. */
  connect(): Promise<ObjectStore>
}

/** What reading has to change in the bucket. */
export interface BucketChanges extends Pick<ObjectStore, 'touch'> {
  /** Removes an entry that is damaged. */
  discard(key: EntryKey, detail: string): Promise<void>
}

/** For one request. The reader bounds all requests together. */
export const PARALLEL_LOOKUPS = 32
/** How long a local hit waits for the bucket to say whether the blob was deleted. */
const LOCAL_HIT_WAIT_MS = 500

/** The part of a bucket's store that each worker runs for itself. */
export class BucketReader implements EntryReader {
  readonly epoch = undefined
  readonly shared: SharedState
  readonly useTracker: UseTracker
  readonly objects: ObjectReader
  readonly copies: LocalCopies

  constructor(
    readonly bucket: ObjectStore,
    { policy, timeoutMs }: BucketOptions,
    protected readonly disk: Entries,
    { touch, discard }: BucketChanges,
    warning: (message: string) => void,
  ) {
    this.shared = new SharedState(bucket, timeoutMs, warning)
    this.useTracker = new UseTracker(bucket, this.shared, touch, new NamespaceRules(policy))
    this.objects = new ObjectReader(bucket, this.shared, this.useTracker, discard)
    this.copies = new LocalCopies(disk, bucket.names, this.objects)
  }

  stat(keys: readonly EntryKey[], options?: StatOptions): Promise<(EntryInfo | undefined)[]> {
    return inParallel(keys, PARALLEL_LOOKUPS, (key) => this.#secure(key, options?.verify))
  }

  statBlobs(namespace: string, hashes: Buffer): Promise<(EntryInfo | undefined)[]> {
    return statByKeys(this, namespace, hashes)
  }

  async read(key: EntryKey, form: Form, wholeBytes?: number): Promise<Entry | undefined> {
    let copy = key.kind === 'cas' ? await this.copies.read(key, form, wholeBytes) : undefined
    if (copy && (await this.#wasDeleted(key))) {
      copy.close()
      await this.copies.drop(key)
      return undefined
    }
    if (copy && this.#wasReplaced(key, copy, form)) {
      copy.close()
      copy = void (await this.copies.drop(key))
    }
    const entry = copy ?? (await this.copies.fetch(key, form, wholeBytes))
    if (entry) this.useTracker.use(this.bucket.names.entry(key))
    return entry
  }

  spareMemory(isOn: boolean): void {
    this.disk.spareMemory(isOn)
  }

  async isPresentNow(key: EntryKey): Promise<boolean> {
    this.changed(key)
    return (await this.#secure(key, true)) !== undefined
  }

  /** After a write or delete, so that no later read joins one from before it. */
  changed(key: EntryKey, isGone = false): void {
    const name = this.bucket.names.entry(key)
    if (isGone) this.useTracker.forget(name)
    if (isGone && key.kind === 'cas') this.useTracker.noteDeletedBlob()
    this.objects.probes.forget(name)
    this.copies.fetches.forget(name)
  }

  /** Only blobs never change, so only they are answered from memory. */
  async #secure(key: EntryKey, mustAsk = false): Promise<EntryInfo | undefined> {
    const name = this.bucket.names.entry(key)
    await this.shared.current()
    let sighting = key.kind === 'cas' && !mustAsk ? this.useTracker.recall(name) : undefined
    // A touch is refused if the version has changed, so a second look tells that from its loss.
    for (let tries = 0; tries < 2; tries++, sighting = undefined) {
      sighting ??= await this.objects.probe(key)
      if (!sighting) break
      if (await this.useTracker.secure(name, sighting)) return sighting.info
    }
    return undefined
  }

  /** A blob that was stored anew may be a list now, or have other frames than `stat` tells of. */
  #wasReplaced(key: EntryKey, copy: Entry, form: Form): boolean {
    const info = this.useTracker.recall(this.bucket.names.entry(key))?.info
    if (!info) return false
    return isSpliced(info) || (form === 'zstd' && info.zstdBytes !== copy.zstdBytes)
  }

  /** When the bucket is down or slow the answer is no, since a verified blob is right in any case. */
  async #wasDeleted(key: EntryKey): Promise<boolean> {
    const name = this.bucket.names.entry(key)
    if (!this.shared.isCurrent || this.useTracker.recall(name)) return false
    const asked = this.objects.probe(key).then(
      (sighting) => {
        this.useTracker.use(name, sighting) // The answer may come after the hit has been served.
        return sighting === undefined
      },
      () => false,
    )
    return Promise.race([asked, setTimeout(LOCAL_HIT_WAIT_MS, false, { ref: false })])
  }
}
