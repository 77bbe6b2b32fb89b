import type { BucketFeedCalls } from './bucket/worker-reader.js'
import type { DiskFeedCalls } from './disk/disk-feed.js'
import type { Entries } from './entries.js'

/** What a server's further workers need in order to read a store for themselves. */
export interface Replication {
  /** Undefined unless they can read its folder. They then read through the primary. */
  readonly disk: DiskFeedCalls | undefined
  /** For a store on a bucket. `disk` is then that of its local copies. */
  readonly bucket: { feed: BucketFeedCalls; copies: Entries } | undefined
}

export const NO_REPLICATION: Replication = { disk: undefined, bucket: undefined }
