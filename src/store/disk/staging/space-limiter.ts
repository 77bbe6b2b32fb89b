import type { SizeLimit } from '../../../content/upload.js'
import { CacheError, messageOf } from '../../../errors.js'
import { checkOpenEnded } from '../../entries.js'
import type { UploadInFlight } from '../../upload-in-flight.js'
import { UploadShares } from '../../upload-shares.js'
import type { Bounds } from '../space-plan.js'
import type { WriterState } from '../writer-messages.js'

/** Whom a reservation is for. */
export interface Claimant {
  /** As in WriteOptions. */
  isOpenEnded?: boolean
  /** It is for a file that stays, so waiting for its release is no use. */
  isLasting?: boolean
  /** The credential that it is for. The server's own files have none, and displace nobody. */
  writer?: string
  /** Set if it may be held for as long as a client likes. */
  upload?: UploadInFlight
}

/** One write's share of a space, and through `next` of the wider ones that it counts toward. */
export class Reservation {
  bytes = 0

  constructor(
    private readonly space: SpaceLimiter,
    readonly claimant: Claimant = {},
    private readonly next?: Reservation,
  ) {}

  /** Raises it to `bytes`. Returns a promise only when it has to wait. */
  growTo(bytes: number): Promise<void> | undefined {
    const waiting = this.space.reserve(this, bytes - this.bytes)
    // A write that waits for its rule holds none of the space that other namespaces could use.
    return waiting ? waiting.then(() => this.next?.growTo(bytes)) : this.next?.growTo(bytes)
  }

  /** Ends its wait, if it has one. */
  cancel(error: Error): void {
    this.space.cancel(this, error)
    this.next?.cancel(error)
  }

  release(): void {
    this.space.release(this)
    this.next?.release()
  }
}

type Fill = Pick<WriterState, 'diskBytes' | 'overheadBytes' | 'capacityBytes'>

interface Waiter {
  reservation: Reservation
  bytes: number
  sinceMs: number
  resolve(): void
  reject(error: Error): void
  timer: NodeJS.Timeout
}

/** The whole folder's limit, or a namespace rule's. */
export interface SpaceLimit extends SizeLimit {
  boundsFor(capacityBytes: number): Bounds
  /** Eviction leaves new entries for a moment, so a run that frees nothing is no dead end. */
  hasGrace?: boolean
}

export interface SpaceActions {
  /** Evicts down to `targetBytes`, and removes what has expired. False if nothing went. */
  reclaim(targetBytes: number): Promise<boolean>
  reservedChanged(): void
  warning(message: string): void
}

const MAX_WAIT_MS = 30_000
/** After a run that failed, so that a broken volume is not hammered. */
const RETRY_MS = 1000
/** An upload that has brought no frame for this long is stalled. Nobody waits longer for one that has. */
const PATIENCE_MS = 1000
const REVIEW_MS = 10
const GRACE_REVIEW_MS = 100

/**
 * Keeps a disk store, or a part of it, within a size. A write reserves space before it uses it, and waits for
 * eviction when there is none. If uploads hold it all, the credential that holds most gives way.
 */
export class SpaceLimiter {
  bounds: Bounds
  isReclaiming = false
  /** While it is set, being over the high watermark starts no run. */
  ignoresWatermark = false
  #diskBytes = 0
  #overheadBytes = 0
  reservedBytes = 0
  #lastingBytes = 0
  /** Why the last run failed, and when the next may start. */
  #failure: { error: Error; retryAtMs: number } | undefined
  #isStopped = true
  /** Those of the credential that holds least come first. */
  readonly #waiters: Waiter[] = []
  readonly #holdings = new Map<UploadInFlight, number>()
  #nextReview: NodeJS.Timeout | undefined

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
    const { upload, isOpenEnded } = reservation.claimant
    if (upload?.failure) throw upload.failure
    // A write that queued for a grace to end would outlast that of the blob that it goes with.
    if ((this.#waiters.length === 0 || this.limit.hasGrace) && this.#fits(bytes)) {
      this.#grant(reservation, bytes)
      return undefined
    }
    // Nothing is evicted for a write that would not fit even then.
    const totalBytes = reservation.bytes + bytes
    if (this.#overheadBytes + totalBytes > this.bounds.limitBytes) throw this.#noRoom()
    if (isOpenEnded && !this.#fits(bytes)) checkOpenEnded(totalBytes, this.limit)
    // Uploads were admitted for max_size, so one that the volume cannot hold would empty the cache.
    const { capacityBytes } = this.bounds
    const isOutsized = capacityBytes < this.limit.bytes && totalBytes > capacityBytes / 4
    if (isOutsized && !this.#fits(bytes)) throw this.#noRoom()
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        this.#refuse(waiter, new CacheError('unavailable', 'eviction made no room in time'))
      }, MAX_WAIT_MS)
      const waiter = { reservation, bytes, sinceMs: performance.now(), resolve, reject, timer }
      this.#waiters.push(waiter)
      this.#review()
    })
  }

  release(reservation: Reservation): void {
    this.#grant(reservation, -reservation.bytes)
    if (this.#waiters.length > 0) this.#review()
  }

  cancel(reservation: Reservation, error: Error): void {
    const waiter = this.#waiters.find((one) => one.reservation === reservation)
    if (waiter) this.#refuse(waiter, error)
  }

  #fits(bytes: number): boolean {
    return this.#diskBytes + this.reservedBytes + bytes <= this.bounds.limitBytes
  }

  #grant(reservation: Reservation, bytes: number): void {
    reservation.bytes += bytes
    this.reservedBytes += bytes
    const { upload, isLasting } = reservation.claimant
    if (isLasting) this.#lastingBytes += bytes
    if (upload && reservation.bytes > 0) this.#holdings.set(upload, reservation.bytes)
    else if (upload) this.#holdings.delete(upload)
    this.actions.reservedChanged()
  }

  #review(): void {
    const isSpaceComing = this.#waiters.length > 0 && this.#serveWaiters()
    const first = this.#waiters[0]
    const { capacityBytes, shareBytes, limitBytes, lowBytes } = this.bounds
    // Files that stay count toward the watermarks, or writes would reach the limit before eviction starts.
    const highBytes = this.bounds.highBytes - this.#lastingBytes
    const ownBytes = capacityBytes - shareBytes
    // No eviction gets below the overhead, which can be over the high watermark in a shrunken store.
    const overheadBytes = this.#overheadBytes
    const startBytes = overheadBytes < highBytes ? highBytes : Math.max(limitBytes, overheadBytes)
    const isHigh =
      this.#diskBytes > (this.ignoresWatermark ? Math.max(ownBytes, startBytes) : startBytes)
    if (this.isReclaiming || (!first && !isHigh)) return

    // On a volume with next to nothing to give, what is stored is worth more than what would fit.
    const isStarved = limitBytes < ownBytes / 2
    const failure =
      performance.now() < (this.#failure?.retryAtMs ?? 0) ? this.#failure?.error : undefined
    if (isStarved || failure) {
      for (const waiter of [...this.#waiters]) this.#refuse(waiter, failure ?? this.#noRoom())
      return
    }
    // Uploads in flight evict only when they must, and when it helps: they may yet fail their digest.
    const incomingBytes = first ? this.reservedBytes + first.bytes : 0
    const mustEvict = first && !isSpaceComing && overheadBytes + incomingBytes <= limitBytes
    if (mustEvict) void this.#reclaim(Math.max(0, lowBytes - incomingBytes))
    else if (isHigh) void this.#reclaim(Math.max(0, lowBytes - this.#lastingBytes))
    else this.#reviewSoon()
  }

  /** Grants what fits. Returns whether uploads are giving way to the rest. */
  #serveWaiters(): boolean {
    let shares = new UploadShares(this.#holdings)
    const heldBy = ({ reservation }: Waiter): number => shares.bytesOf(reservation.claimant.writer)
    this.#waiters.sort((a, b) => heldBy(a) - heldBy(b))
    for (let next = this.#waiters[0]; next && this.#fits(next.bytes); next = this.#waiters[0]) {
      this.#dismiss(next)
      this.#grant(next.reservation, next.bytes)
      next.resolve()
    }
    for (let upload = this.#nextToGiveWay(shares); upload; upload = this.#nextToGiveWay(shares)) {
      upload.giveWay(this.limit.description)
      shares = new UploadShares(this.#holdings)
    }
    return shares.leavingBytes > 0
  }

  #nextToGiveWay(shares: UploadShares): UploadInFlight | undefined {
    let wantedBytes = -shares.leavingBytes
    for (const { reservation, bytes, sinceMs } of this.#waiters) {
      wantedBytes += bytes
      const { writer } = reservation.claimant
      if (writer === undefined) continue
      const upload = shares.nextToGiveWayTo(writer)
      if (!upload || this.#fits(wantedBytes)) return undefined
      const nowMs = performance.now()
      const { limitBytes } = this.bounds
      const isStalled = upload.idleMs(nowMs) >= PATIENCE_MS
      // Eviction could make room, but would leave next to nothing of the cache.
      if (isStalled && shares.bytesOf(upload.writer) > limitBytes / 2) return upload
      const isFull = this.#overheadBytes + this.reservedBytes + wantedBytes > limitBytes
      return isFull && (isStalled || nowMs - sinceMs >= PATIENCE_MS) ? upload : undefined
    }
    return undefined
  }

  /** No eviction can help, so the waiters depend on other uploads, and on the time. */
  #reviewSoon(): void {
    if (this.#isStopped) return
    this.#nextReview ??= setTimeout(() => {
      this.#nextReview = undefined
      if (!this.#fits(this.#waiters[0]?.bytes ?? 0)) this.#breakDeadlock()
      this.#review()
    }, REVIEW_MS)
  }

  async #reclaim(targetBytes: number): Promise<void> {
    if (this.isReclaiming || this.#isStopped) return
    this.isReclaiming = true
    const before = this.#diskBytes
    try {
      const hasFreed = await this.actions.reclaim(targetBytes)
      if (targetBytes <= before && !hasFreed) {
        const { hasGrace } = this.limit
        if (!hasGrace) this.#breakDeadlock()
        await new Promise((resolve) => setTimeout(resolve, hasGrace ? GRACE_REVIEW_MS : REVIEW_MS))
      }
    } catch (error) {
      this.#failure = { error: error as Error, retryAtMs: performance.now() + RETRY_MS }
      if (!this.#isStopped) this.actions.warning(`eviction failed: ${messageOf(error)}`)
    }
    this.isReclaiming = false
    this.#review()
  }

  /**
   * Eviction is no help. If every holder of space is waiting for more, one has to give up: the last,
   * whose credential holds most.
   */
  #breakDeadlock(): void {
    const heldBytes = this.#waiters
      .filter(({ reservation }) => !reservation.claimant.isLasting)
      .reduce((sum, { reservation }) => sum + reservation.bytes, this.#lastingBytes)
    const last = this.#waiters.at(-1)
    if (last && heldBytes === this.reservedBytes) this.#refuse(last, this.#noRoom())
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
