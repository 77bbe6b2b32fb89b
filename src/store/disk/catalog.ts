import { setTimeout } from 'node:timers/promises'
import type { Compression } from '../../content/zstd/engine.js'
import { CacheError, messageOf, SetupError } from '../../errors.js'
import type { EvictionPolicy } from '../../eviction/policy.js'
import type { PackedKey } from '../key.js'
import type { StoreEvents } from '../store.js'
import type { Folder } from './folder.js'
import { IndexDamaged, IndexDb } from './index-db.js'
import type { IndexEntry } from './index-entry.js'
import { discardIndex, examineIndex, indexBytes, walkLiveIndex } from './index-health.js'
import type { Notice, VolumeState } from './messages.js'
import { planSpace } from './space-plan.js'
import { WorkerLink } from './worker-link.js'

export interface CatalogListener {
  stateChanged(state: VolumeState): void
  committed(): void
  segmentRemoved(id: number): void
  /** It knows only what is on disk, so it may give the places of removed records to others. */
  workerStarting(): void
}

const RESTART_DELAY_MS = 250

/**
 * The main thread's view of the index, and the worker that changes it. It restarts a worker that
 * dies, and has a damaged index rebuilt.
 */
export class Catalog {
  /** Replaced when the worker restarts. */
  worker!: WorkerLink
  /** Undefined while the index is being rebuilt. */
  #index: IndexDb | undefined
  /** Acknowledged changes that the worker has not committed yet. */
  readonly #recent = new Map<PackedKey, IndexEntry | null>()
  readonly #closing = new AbortController()
  #damage: string | undefined
  #reservedBytes = 0
  #background: Promise<unknown> = Promise.resolve()

  constructor(
    private readonly folder: Folder,
    private readonly policy: EvictionPolicy,
    private readonly compression: Compression,
    private readonly events: StoreEvents,
    private readonly listener: CatalogListener,
  ) {}

  async open(): Promise<void> {
    const { layout } = this.folder
    const { lowBytes } = planSpace(this.policy.maxBytes, this.policy)
    // The thread loads its code while the index is examined.
    const first = this.#newWorker()
    const health = await examineIndex(layout).catch(async (error) => {
      await first.abandon()
      throw error
    })
    if (health === 'damaged') this.#damage = 'it cannot be read'
    // The file never shrinks, so after max_size was lowered it could leave no room for entries.
    else if (indexBytes(layout) > 0.9 * lowBytes) discardIndex(layout)
    try {
      await this.#start(first).catch((error) =>
        this.#damage ? this.#start() : Promise.reject(error),
      )
    } catch (error) {
      throw new SetupError(`cannot open the store in ${layout.root}: ${messageOf(error)}`)
    }
    this.#background = Promise.all([this.#supervise(), health === 'unproven' && this.#walk()])
  }

  /** False from a worker's end until the next has recovered the store, which may drop entries. */
  get isSteady(): boolean {
    return this.worker.isServing && !this.#damage
  }

  get(key: PackedKey): IndexEntry | undefined {
    const recent = this.#recent.size > 0 ? this.#recent.get(key) : undefined
    if (recent !== undefined) return recent ?? undefined
    return this.#readIndex((index) => index.get(key))
  }

  /** As `IndexDb.pages`: what has not been committed is left out. */
  *pages(prefix: PackedKey): Generator<[PackedKey, IndexEntry][]> {
    const walked = this.#index
    const pages = walked?.pages(prefix)
    for (;;) {
      const next = this.#readIndex((index) => (index === walked ? pages?.next() : undefined))
      if (!next) throw rebuilding()
      if (next.done) return
      yield next.value
    }
  }

  setReservedBytes(bytes: number): void {
    this.#reservedBytes = bytes
    this.worker.setReservedBytes(bytes)
  }

  async close(): Promise<void> {
    this.#closing.abort()
    await this.worker.close()
    await this.#background
    await this.#index?.close()
    this.#index = undefined
  }

  #readIndex<Result>(read: (index: IndexDb) => Result): Result {
    try {
      if (this.#index) return read(this.#index)
    } catch (error) {
      if (!(error instanceof IndexDamaged)) throw error
      this.#rebuild(error.message)
    }
    throw rebuilding()
  }

  #newWorker(): WorkerLink {
    const { layout, salt } = this.folder
    const setup = { dir: layout.root, salt, policy: this.policy, compression: this.compression }
    return new WorkerLink(setup, (notice) => this.#hear(notice), this.events)
  }

  async #start(worker?: WorkerLink): Promise<void> {
    const { layout } = this.folder
    if (this.#damage) {
      this.events.warning(`the index is damaged (${this.#damage}): rebuilding it from the records`)
      const index = this.#index
      this.#index = undefined
      this.#recent.clear()
      await index?.close()
      discardIndex(layout)
      this.#damage = undefined
    }
    this.listener.workerStarting()
    this.worker = worker ?? this.#newWorker()
    this.worker.setReservedBytes(this.#reservedBytes)
    await this.worker.open()
    try {
      this.#index ??= new IndexDb(layout)
    } catch (error) {
      await this.worker.close()
      throw error
    }
  }

  async #supervise(): Promise<void> {
    const { signal } = this.#closing
    while (!signal.aborted) {
      const cause = await this.worker.ended
      if (!this.#damage && !signal.aborted) this.events.workerRestarted(cause)
      await setTimeout(RESTART_DELAY_MS, undefined, { signal }).catch(() => {})
      // A start that fails has ended its worker, so the next round tries again.
      if (!signal.aborted) await this.#start().catch(() => {})
      if (signal.aborted) await this.worker.close()
    }
  }

  async #walk(): Promise<void> {
    const walked = this.#index
    const isSound = await walkLiveIndex(this.folder.layout, this.#closing.signal).catch(() => true)
    if (!isSound && this.#index === walked) this.#rebuild('a walk over it failed')
  }

  #rebuild(damage: string): void {
    this.#damage ??= damage
    void this.worker.close()
  }

  #hear(notice: Notice): void {
    switch (notice.type) {
      case 'report':
        for (const [key, entry] of notice.changes) this.#recent.set(key, entry)
        this.listener.stateChanged(notice.state)
        break
      case 'committed':
        this.#recent.clear()
        this.#index?.refresh()
        this.listener.committed()
        break
      case 'segment-removed':
        this.listener.segmentRemoved(notice.id)
        break
      case 'evicted':
        this.events.evicted(notice.reason, notice.agesMs, notice.bytes)
        break
      case 'corrupt':
        this.events.corrupt(notice.entries, notice.detail)
        break
      case 'index-damaged':
        this.#damage ??= notice.detail
    }
  }
}

function rebuilding(): CacheError {
  return new CacheError('unavailable', 'the index is being rebuilt')
}
