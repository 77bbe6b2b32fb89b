/** Both ends of a store that the primary has and the further workers use. */
import type { BucketOptions } from '../../store/bucket/bucket-reader.js'
import { DiskWorkerReader, type WorkerParts } from '../../store/disk/reader/worker-reader.js'
import type { Store } from '../../store/store.js'
import { PrimaryReader } from './primary-reader.js'
import { PrimaryStore } from './primary-store.js'
import { type Host, storeCalls } from './store-calls.js'

export type StoreServices = ReturnType<typeof storeServices>

export function storeServices({ entries, status, replication }: Store, host: Host) {
  const { disk, bucket } = replication
  return {
    store: storeCalls(entries, status, host),
    diskFeed: disk,
    bucketFeed: bucket?.feed,
    /** A bucket's local copies. */
    copies: bucket && storeCalls(bucket.copies, status),
  }
}

export interface ReaderOptions extends Omit<WorkerParts, 'feed' | 'primary'> {
  bucketOptions(): BucketOptions
}

/**
 * The store for a further worker, which reads for itself wherever there is a feed. `idle` resolves
 * once the uses that it has seen have reached the store.
 */
export async function openInWorker(
  { store, diskFeed, bucketFeed, copies }: StoreServices,
  { bucketOptions, ...options }: ReaderOptions,
): Promise<{ store: PrimaryStore; idle?(): Promise<void> }> {
  const calls = copies ?? store
  const primary = new PrimaryReader(calls)
  const diskReader =
    diskFeed && (await DiskWorkerReader.open({ feed: diskFeed, primary, ...options }))
  const local = await PrimaryStore.open(calls, diskReader ?? primary, options.codec)
  if (!bucketFeed) return { store: local }

  const { openWorkerReader } = await import('../../store/bucket/worker-reader.js')
  const reader = await openWorkerReader(bucketOptions(), local, bucketFeed)
  return {
    store: await PrimaryStore.open(store, reader, options.codec),
    idle: () => reader.useTracker.idle(),
  }
}
