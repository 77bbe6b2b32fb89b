import { type EvictionPolicy, useLagMs } from '../eviction/policy.js'
import { Feed } from '../feed.js'
import type { PackedKey } from '../key.js'
import type { Folder } from './folder/folder.js'
import type { IndexReader } from './reader/index-reader.js'
import type { DiskFeedCalls, DiskUpdate } from './reader/worker-reader.js'
import type { Notice } from './writer-messages.js'

/** Keeps the further workers' view of a disk store in step with the primary's. */
export class DiskFeed {
  readonly calls: DiskFeedCalls
  readonly #feed = new Feed<DiskUpdate>()
  /** Set while they may read the folder for themselves. */
  #index: IndexReader | undefined
  #period: DiskUpdate = { type: 'period', startMs: Infinity }
  #removals: DiskUpdate = { type: 'removals', areOpen: false, isReclaiming: false }

  constructor({ layout, salt }: Folder, policy: EvictionPolicy, use: (key: PackedKey) => void) {
    this.calls = {
      describe: async () => ({ dir: layout.root, salt, useLagMs: useLagMs(policy) }),
      follow: (apply) =>
        this.#feed
          .add(apply, [this.#period, this.#removals, this.#attachment()])
          .finally(() => this.#index?.db?.dropDeadReaders()),
      async use(keys) {
        for (const key of keys) use(key)
      },
    }
  }

  /** See `Feed.settle`. */
  settle(): Promise<void> | undefined {
    return this.#feed.settle()
  }

  attach(index: IndexReader): void {
    this.#index = index
    this.#feed.publish(this.#attachment())
  }

  /** Await it before a new writer starts, which may replace the index and reuse places. */
  detach(): Promise<void> | undefined {
    this.#index = undefined
    this.#feed.publish({ type: 'detach' })
    return this.settle()
  }

  /** Passes on what the writer says, and returns `settle()`. */
  relay(notice: Notice): Promise<void> | undefined {
    if (notice.type === 'folder-changed') return this.detach()
    if (notice.type === 'committed' || notice.type === 'segment-removed') {
      this.#feed.publish(notice)
    } else if (notice.type === 'report' && notice.changes.length > 0) {
      this.#feed.publish({ type: 'changes', changes: notice.changes })
    }
    return this.settle()
  }

  periodStarted(startMs: number): void {
    this.#period = { type: 'period', startMs }
    this.#feed.publish(this.#period)
  }

  removalsChanged(areOpen: boolean, isReclaiming: boolean): void {
    this.#removals = { type: 'removals', areOpen, isReclaiming }
    this.#feed.publish(this.#removals)
  }

  #attachment(): DiskUpdate {
    const index = this.#index
    if (!index?.db) return { type: 'detach' }
    return { type: 'attach', inodes: index.db.inodes, changes: index.uncommitted }
  }
}
