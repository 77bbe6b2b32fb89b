import type { Cache } from '../../cache/cache.js'
import type { HeldUploads, Load, OtherWorkers } from '../../cache/other-workers.js'
import type { Work } from '../../concurrency/sharing/work.js'
import type { CacheCalls, CoordinatorCalls } from './cache-calls.js'
import { forwardedPart, forwardPart } from './forwarded-part.js'
import { TransferSlots } from './transfer-slots.js'

const SHARE_LOAD_MS = 250

/** Ties one worker's cache to the coordinator, in both directions. */
export class CacheLink implements OtherWorkers {
  /** The coordinator calls none of these before it has heard from the cache. */
  readonly calls: CacheCalls = {
    yieldSlots: async () => this.#slots.yieldSpare(),
    yieldSlotTo: (credential) => this.#slots.yieldTo(credential),
    addSlots: async (count) => this.#slots.add(count),
    hearLoad: async (load) => this.#hear(load),
    committedBytes: (id) => this.#cache.resumableUploads.held.committedBytes(id),
    resume: (id, ...sent) => this.#cache.resumableUploads.held.resume(id, forwardedPart(...sent)),
    drop: (id, onlyIfPaused) => this.#cache.resumableUploads.held.drop(id, onlyIfPaused),
  }
  readonly uploads: HeldUploads = {
    committedBytes: (id) => this.#coordinator.committedBytes(id),
    resume: (id, part) => forwardPart(part, (...sent) => this.#coordinator.resume(id, ...sent)),
    drop: (id, onlyIfPaused) => this.#coordinator.drop(id, onlyIfPaused),
  }
  readonly #coordinator: CoordinatorCalls
  #cache!: Cache
  #slots!: TransferSlots

  constructor(join: (own: CacheCalls) => CoordinatorCalls) {
    this.#coordinator = join(this.calls)
  }

  /** Call it before the cache is used. */
  attach(cache: Cache): void {
    const { transfers, resumableUploads } = cache
    this.#cache = cache
    this.#slots = new TransferSlots(transfers.slots, cache.memory, this.#coordinator)
    // The workers hear of each other's transfers, so that a paused upload gives way to any of them.
    const timer = setInterval(() => this.#shareLoad(false), SHARE_LOAD_MS).unref()
    cache.closing.addEventListener('abort', () => clearInterval(timer))
    resumableUploads.onPause = () => void this.#shareLoad(true)
    transfers.onUpload = () => {
      resumableUploads.giveWay()
      if (transfers.elsewhere.pausedUploads === 0) return undefined
      const isOver = Object.values(transfers.excess()).some((over) => over > 0)
      return isOver ? this.#shareLoad(true) : undefined
    }
  }

  takeSlot(work: Work): Promise<void> | undefined {
    return this.#slots.take(work)
  }

  readonly inTurn = async <Result>(key: string, task: () => Promise<Result>): Promise<Result> => {
    // The result stays in this process.
    let result!: Result
    await this.#coordinator.inTurn(key, async () => {
      result = await task()
    })
    return result
  }

  #hear(ofOthers: Load): void {
    const { transfers, resumableUploads } = this.#cache
    transfers.elsewhere = ofOthers
    transfers.slots.ledger.elsewhere = ofOthers.byCredential
    resumableUploads.giveWay()
  }

  async #shareLoad(isUrgent: boolean): Promise<void> {
    const { openCount: transfers, expectedBytes, slots } = this.#cache.transfers
    const pausedUploads = this.#cache.resumableUploads.pausedCount
    const own = {
      transfers,
      expectedBytes,
      pausedUploads,
      byCredential: slots.ledger.byCredential(),
    }
    // It fails only once the primary has ended.
    await this.#coordinator.shareLoad(own, isUrgent).then(
      (load) => this.#hear(load),
      () => {},
    )
  }
}
