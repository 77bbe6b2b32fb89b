import type { SizeLimit } from '../../../content/upload.js'
import { CacheError, messageOf } from '../../../errors.js'
import { checkOpenEnded } from '../../store.js'
import type { Bounds } from '../space-plan.js'
import type { WriterState } from '../writer-messages.js'

/** One write's share of the space. */
export interface Reservation {
  bytes: number
  /** As in WriteOptions. */
  isOpenEnded?: boolean
  /** It is for a file that stays, so waiting for its release is no use. */
  isLasting?: boolean
}

type Fill = Pick<WriterState, 'diskBytes' | 'overheadBytes' | 'capacityBytes'>

interface Waiter {
  reservation: Reservation
  bytes: number
  resolve(): void
  reject(error: Error): void
  timer: NodeJS.Timeout
}

/** The whole folder's limit, or a namespace rule's. */
export interface SpaceLimit extends SizeLimit {
  boundsFor(capacityBytes: number): Bounds
}

export interface SpaceActions {
  /** Evicts down to `targetBytes`, and removes what has expired. False if nothing went. */
  reclaim(targetBytes: number): Promise<boolean>
  reservedChanged?(bytes: number): void
  warning(message: string): void
}

const MAX_WAIT_MS = 30_000
/** After a run that failed, so that a broken volume is not hammered. */
const RETRY_MS = 1000

/**
 * Keeps a disk store, or a part of it, within a size. A write reserves space before it uses it, and waits for
 * eviction when there is none.
 */
export class SpaceLimiter {
  bounds: Bounds
  isReclaiming = false
  #diskBytes = 0
  #overheadBytes = 0
  reservedBytes = 0
  #lastingBytes = 0
  /** Why the last run failed, and when the next may start. */
  #failure: { error: Error; retryAtMs: number } | undefined
  #isStopped = true
  readonly #waiters: Waiter[] = []

  constructor(
    private readonly limit: SpaceLimit,
    private readonly actions: SpaceActions,
  ) {
    this.bounds = limit.boundsFor(limit.bytes)
  }

  start(): void {
    this.#isStopped = false
    this.#review()
  }

  stop(): void {
    this.#isStopped = true
  }

  /** Starts a run that removes only what has expired, unless one is under way. */
  expire(): void {
    void this.#reclaim(Infinity)
  }

  update({ diskBytes, overheadBytes, capacityBytes }: Fill): void {
    this.#overheadBytes = overheadBytes
    this.#diskBytes = diskBytes
    if (capacityBytes !== this.bounds.capacityBytes)
      this.bounds = this.limit.boundsFor(capacityBytes)
    this.#review()
  }

  /** Adds to a reservation. Returns a promise only when it has to wait. */
  reserve(reservation: Reservation, bytes: number): Promise<void> | undefined {
    if (this.#waiters.length === 0 && this.#fits(bytes)) {
      this.#grant(reservation, bytes)
      return undefined
    }
    // Nothing is evicted for a write that would not fit even then.
    const totalBytes = reservation.bytes + bytes
    if (this.#overheadBytes + totalBytes > this.bounds.limitBytes) throw this.#noRoom()
    if (reservation.isOpenEnded && !this.#fits(bytes)) checkOpenEnded(totalBytes, this.limit)
    // Uploads were admitted for max_size, so one that the volume cannot hold would empty the cache.
    const { capacityBytes } = this.bounds
    const isOutsized = capacityBytes < this.limit.bytes && totalBytes > capacityBytes / 4
    if (isOutsized && !this.#fits(bytes)) throw this.#noRoom()
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        this.#refuse(waiter, new CacheError('unavailable', 'eviction made no room in time'))
      }, MAX_WAIT_MS)
      const waiter = { reservation, bytes, resolve, reject, timer }
      this.#waiters.push(waiter)
      this.#review()
    })
  }

  release(reservation: Reservation): void {
    this.#grant(reservation, -reservation.bytes)
    if (this.#waiters.length > 0) this.#review()
  }

  #fits(bytes: number): boolean {
    return this.#diskBytes + this.reservedBytes + bytes <= this.bounds.limitBytes
  }

  #grant(reservation: Reservation, bytes: number): void {
    reservation.bytes += bytes
    this.reservedBytes += bytes
    if (reservation.isLasting) this.#lastingBytes += bytes
    this.actions.reservedChanged?.(this.reservedBytes)
  }

  #review(): void {
    for (let next = this.#waiters[0]; next && this.#fits(next.bytes); next = this.#waiters[0]) {
      this.#dismiss(next)
      this.#grant(next.reservation, next.bytes)
      next.resolve()
    }
    const first = this.#waiters[0]
    const { capacityBytes, limitBytes, highBytes, lowBytes } = this.bounds
    // No eviction gets below the overhead, which can be over the high watermark in a shrunken store.
    const overheadBytes = this.#overheadBytes
    const startBytes = overheadBytes < highBytes ? highBytes : Math.max(limitBytes, overheadBytes)
    if (this.isReclaiming || (!first && this.#diskBytes <= startBytes)) return

    // On a volume with next to nothing to give, what is stored is worth more than what would fit.
    const isStarved = limitBytes < capacityBytes / 2
    const failure =
      performance.now() < (this.#failure?.retryAtMs ?? 0) ? this.#failure?.error : undefined
    if (isStarved || failure) {
      for (const waiter of [...this.#waiters]) this.#refuse(waiter, failure ?? this.#noRoom())
      return
    }
    // Uploads in flight evict only when they must: they may yet fail their digest.
    const incomingBytes = first ? this.reservedBytes + first.bytes : 0
    void this.#reclaim(Math.max(0, lowBytes - incomingBytes))
  }

  async #reclaim(targetBytes: number): Promise<void> {
    if (this.isReclaiming || this.#isStopped) return
    this.isReclaiming = true
    const before = this.#diskBytes
    try {
      const hasFreed = await this.actions.reclaim(targetBytes)
      // A rule's space can be empty, and still be all held by uploads.
      if (targetBytes <= before && !hasFreed) await this.#breakDeadlock()
    } catch (error) {
      this.#failure = { error: error as Error, retryAtMs: performance.now() + RETRY_MS }
      if (!this.#isStopped) this.actions.warning(`eviction failed: ${messageOf(error)}`)
    }
    this.isReclaiming = false
    this.#review()
  }

  /** Nothing could be evicted. If every holder of space is waiting for more, one has to give up. */
  async #breakDeadlock(): Promise<void> {
    const heldBytes = this.#waiters
      .filter(({ reservation }) => !reservation.isLasting)
      .reduce((sum, { reservation }) => sum + reservation.bytes, this.#lastingBytes)
    const last = this.#waiters.at(-1)
    if (last && heldBytes === this.reservedBytes) this.#refuse(last, this.#noRoom())
    await new Promise((resolve) => setTimeout(resolve, 10))
  }

  #noRoom(): CacheError {
    const cause =
      this.bounds.capacityBytes < this.limit.bytes
        ? 'the cache volume is full'
        : `no room within ${this.limit.description} beside the other uploads`
    return new CacheError('no-room', cause)
  }

  #refuse(waiter: Waiter, error: Error): void {
    this.#dismiss(waiter)
    waiter.reject(error)
  }

  #dismiss(waiter: Waiter): void {
    clearTimeout(waiter.timer)
    this.#waiters.splice(this.#waiters.indexOf(waiter), 1)
  }
}
