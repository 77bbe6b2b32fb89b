import { type EvictionPolicy, useLagMs } from '../eviction/policy.js'
import { type Apply, Feed } from '../feed.js'
import type { PackedKey } from '../key.js'
import type { Folder } from './folder/folder.js'
import type { Change } from './format/index-entry.js'
import type { IndexReader } from './reader/index-reader.js'
import type { Notice } from './writer-messages.js'

export type DiskUpdate =
  /** `changes` are those that the index does not hold yet. */
  | { type: 'attach'; inodes: string; changes: Change[] }
  | { type: 'detach' }
  | { type: 'changes'; changes: Change[] }
  | { type: 'committed' }
  | { type: 'segment-removed'; id: number }
  /** See `UseClock`. */
  | { type: 'period'; startMs: number }
  /** Sent as anything that may remove or replace an entry begins, and as it ends. */
  | { type: 'removals'; areOpen: boolean; isReclaiming: boolean }

export type DiskFeedCalls = DiskFeed['calls']

/** Keeps the further workers' view of a disk store in step with the primary's. */
export class DiskFeed extends Feed<DiskUpdate> {
  readonly calls
  /** Of what may remove or replace an entry. Each that ends also ends the store's epoch. */
  readonly removals = { open: 0, reclaiming: 0, ended: 0 }
  /** Set while they may read the folder for themselves. */
  #index: IndexReader | undefined
  #period: DiskUpdate = { type: 'period', startMs: Infinity }

  constructor({ layout, salt }: Folder, policy: EvictionPolicy, use: (key: PackedKey) => void) {
    super()
    this.calls = {
      describe: async () => ({ dir: layout.root, salt, useLagMs: useLagMs(policy) }),
      follow: (apply: Apply<DiskUpdate>) => {
        const first = [this.#period, this.#openRemovals(), this.#attachment()]
        return this.add(apply, first).finally(() => this.#index?.db?.dropDeadReaders())
      },
      async use(keys: PackedKey[]) {
        for (const key of keys) use(key)
      },
    }
  }

  attach(index: IndexReader): void {
    this.#index = index
    this.publish(this.#attachment())
  }

  /** Await it before a new writer starts, which may replace the index and reuse places. */
  detach(): Promise<void> | undefined {
    this.#index = undefined
    this.publish({ type: 'detach' })
    return this.settle()
  }

  /** Passes on what the writer says, and returns `settle()`. */
  relay(notice: Notice): Promise<void> | undefined {
    if (notice.type === 'folder-changed') return this.detach()
    if (notice.type === 'committed' || notice.type === 'segment-removed') {
      this.publish(notice)
    } else if (notice.type === 'report' && notice.changes.length > 0) {
      this.publish({ type: 'changes', changes: notice.changes })
    }
    return this.settle()
  }

  periodStarted(startMs: number): void {
    this.#period = { type: 'period', startMs }
    this.publish(this.#period)
  }

  /** `isReclaim` is for an eviction that a write waits for. */
  countRemoval(removal: Promise<boolean>, isReclaim = false): Promise<boolean> {
    const count = (step: number): void => {
      this.removals.open += step
      if (isReclaim) this.removals.reclaiming += step
      this.publish(this.#openRemovals())
    }
    count(1)
    return removal.finally(() => {
      this.removals.ended++
      count(-1)
    })
  }

  #openRemovals(): DiskUpdate {
    const { open, reclaiming } = this.removals
    return { type: 'removals', areOpen: open > 0, isReclaiming: reclaiming > 0 }
  }

  #attachment(): DiskUpdate {
    const index = this.#index
    if (!index?.db) return { type: 'detach' }
    return { type: 'attach', inodes: index.db.inodes, changes: index.uncommitted }
  }
}
