import type { Entries } from '../entries.js'
import type { Apply } from '../feed.js'
import type { EntryKey } from '../key.js'
import { type BucketChanges, type BucketOptions, BucketReader } from './bucket-reader.js'

export interface BucketUpdate {
  key: EntryKey
  isGone: boolean
}

export interface BucketFeedCalls extends BucketChanges {
  follow(apply: Apply<BucketUpdate>): Promise<never>
}

/**
 * A further worker's reader, for as long as its process lasts. Only the primary changes the bucket,
 * so all workers together are one replica.
 */
export async function openWorkerReader(
  options: BucketOptions,
  disk: Entries,
  feed: BucketFeedCalls,
): Promise<BucketReader> {
  // The primary logs an outage.
  const reader = new BucketReader(await options.connect(), options, disk, feed, () => {})
  // Left unhandled, so that a worker that has missed an update ends.
  void feed.follow(async ({ key, isGone }) => reader.changed(key, isGone))
  await reader.shared.fresh()
  const never = new AbortController().signal
  void reader.shared.poll((snapshot) => reader.useTracker.rescue(snapshot), never)
  return reader
}
