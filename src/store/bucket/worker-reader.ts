import type { Entries } from '../entries.js'
import type { Apply } from '../feed.js'
import type { EntryKey } from '../key.js'
import { type BucketChanges, BucketReader, type S3Options } from './bucket-reader.js'

export interface BucketUpdate {
  key: EntryKey
  isGone: boolean
}

export interface BucketFeedCalls extends BucketChanges {
  follow(apply: Apply<BucketUpdate>): Promise<never>
}

/**
 * Reads the bucket beside the worker that has the store, for as long as the process lasts. Only
 * that one changes the bucket, so all workers together are one replica.
 */
export async function followBucket(
  options: S3Options,
  disk: Entries,
  leader: BucketFeedCalls,
): Promise<BucketReader> {
  // The leader logs an outage.
  const reader = new BucketReader(options, disk, leader, () => {})
  // Left unhandled, so that a worker that has missed an update ends.
  void leader.follow(async ({ key, isGone }) => reader.changed(key, isGone))
  await reader.shared.fresh()
  const never = new AbortController().signal
  void reader.shared.poll((snapshot) => reader.useTracker.rescue(snapshot), never)
  return reader
}
