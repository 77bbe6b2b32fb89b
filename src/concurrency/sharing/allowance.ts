import { CacheError } from '../../errors.js'
import { heaviest, heaviestWork, isLeaving, outweighs, rivalsOf, type Wish } from './giving-way.js'
import { type Account, type Holder, Ledger, type Share } from './ledger.js'

export interface AllowanceOptions {
  limit: number
  /** Why work is refused, or has to give way. */
  refusal: string
  /**
   * With it, a claim waits for as long as it takes, and what cannot wait may pass `limit` up to
   * here. Without it, a claim is refused unless other work has to give way to it.
   */
  ceiling?: number
  onGiveWay?(work: Holder): void
}

interface Waiter extends Wish {
  isOver: boolean
  resolve(): void
  reject(error: unknown): void
}

/** Stalls grow older while nothing happens, so the waiters are looked at this often. */
const TICK_MS = 50
const LIGHT_SHARE = 1 / 8
/** Of the room above the limit: what counts as a small step, and how much such steps may fill. */
const [STEPS_IN_MARGIN, STEP_SHARE] = [64, 7 / 8]
/** For work that is not waiting to end, before that which is must give way. */
const DEADLOCK_MS = 2000

/**
 * A limit that all clients share. One that is alone may use all of it. When it is full, whoever
 * holds least comes first, and whoever holds most gives way: `giving-way.ts` has the rules.
 */
export class Allowance {
  readonly ledger = new Ledger(() => this.#schedule())
  #limit: number
  #waiters: Waiter[] = []
  /** For each credential, its first waiter that did not fit at the last review. */
  #blocked: Waiter[] = []
  /** The one piece of work that may pass the limit, so that not all wait for each other. */
  #overdrawn: Share | undefined
  /** The credential and the connection that held most at the last review. */
  #heaviest: (Account | undefined)[] = []
  /** Ended work is still counted for a moment. That is no reason to look for more before a review. */
  #enforcedUpTo = 0
  #grantedAtMs = 0
  #isScheduled = false
  #timer: NodeJS.Timeout | undefined

  constructor(private readonly options: AllowanceOptions) {
    this.#limit = options.limit
  }

  get used(): number {
    return this.ledger.used
  }

  /** Clients should then send and hold as little as they can. */
  get isTight(): boolean {
    return this.used > this.limit / 2
  }

  get waiting(): number {
    return this.#waiters.length
  }

  get limit(): number {
    return this.#limit
  }

  set limit(limit: number) {
    this.#limit = limit
    this.#schedule()
  }

  tryTake(work: Holder, amount: number): boolean {
    if (work.hasEnded) return false
    const share = this.ledger.shareOf(work)
    if (!this.#admits(share, amount)) return false
    this.ledger.change(share, amount)
    if (this.#isOverCeiling) this.#schedule()
    return true
  }

  /** Returns a promise only if it has to wait. */
  take(work: Holder, amount: number): Promise<void> | undefined {
    if (this.tryTake(work, amount)) return undefined
    if (work.interruption) return Promise.reject(work.interruption)
    return new Promise((resolve, reject) => {
      const share = this.ledger.shareOf(work)
      const waiter = { share, amount, sinceMs: performance.now(), isOver: false, resolve, reject }
      const forget = work.onInterruption((error) => this.#settle(waiter, error))
      waiter.resolve = () => {
        forget()
        resolve()
      }
      work.waits++
      this.#waiters.push(waiter)
      this.#schedule()
    })
  }

  /** Counts what is there already. */
  add(work: Holder, amount: number): void {
    if (work.hasEnded) return
    this.ledger.change(this.ledger.shareOf(work), amount)
    if (this.#isOverCeiling) this.#schedule()
  }

  giveBack(work: Holder, amount: number): void {
    if (!work.hasEnded) this.ledger.change(this.ledger.shareOf(work), -amount)
  }

  /** Ends the heaviest work at once if the ceiling has been passed. */
  enforce(): void {
    if (!this.#isOverCeiling || this.used <= this.#enforcedUpTo) return
    this.#enforcedUpTo = this.used + ((this.options.ceiling ?? 0) - this.#overdraftLimit)
    const nowMs = performance.now()
    for (let excess = this.#staying(nowMs) - this.#overdraftLimit; excess > 0; ) {
      const next = heaviestWork(this.ledger, nowMs)
      if (next.length === 0) return
      // Only as far as that credential is the heaviest, roughly.
      excess -= this.#cut(next, Math.min(excess, (next[0] as Share).credential.held / 2))
    }
  }

  get #isOverCeiling(): boolean {
    return this.used > (this.options.ceiling ?? Infinity)
  }

  /** Below the ceiling, so that each `enforce` makes room for a while. */
  get #overdraftLimit(): number {
    const { ceiling = this.#limit } = this.options
    return ceiling - (ceiling - this.#limit) / 4
  }

  #admits(share: Share, amount: number): boolean {
    if (share === this.#overdrawn && this.used + amount <= this.#overdraftLimit) return true
    if (this.used + amount <= this.#limit && this.#blocked.length === 0) return true
    if (this.#isLight(share, amount) || this.#isNextStep(share, amount)) return true
    if (this.used + amount > this.#limit) return false
    for (const first of this.#blocked) {
      const comesFirst =
        first.share.credential === share.credential
          ? rankOf(first) <= rankOf({ share, amount })
          : outweighs(share, first)
      if (comesFirst && !first.isOver) return false
    }
    return true
  }

  /** Work that is under way takes small steps ahead of new work, since it frees more by ending. */
  #isNextStep({ held, work }: Share, amount: number): boolean {
    const margin = this.#overdraftLimit - this.#limit
    const isSmall = held > work.arrivedBytes && amount <= margin / STEPS_IN_MARGIN
    return margin > 0 && isSmall && this.used + amount <= this.#limit + margin * STEP_SHARE
  }

  /** Whoever holds little beside the heaviest does not wait for that to give way. */
  #isLight({ credential, connection }: Share, amount: number): boolean {
    const [most = 0, mostOfOne = 0] = this.#heaviest.map((account) => account?.held)
    if (credential.held + amount <= most * LIGHT_SHARE) return true
    const hasRoom = this.used + amount <= this.#overdraftLimit
    return hasRoom && connection.held + amount <= mostOfOne * LIGHT_SHARE
  }

  /** At the end of the turn, by when work that trades one claim for another has done both. */
  #schedule(): void {
    if (this.#isScheduled || (this.#waiters.length === 0 && !this.#isOverCeiling)) return
    this.#isScheduled = true
    setImmediate(() => {
      this.#isScheduled = false
      this.#review()
    })
  }

  #review(): void {
    const { ledger } = this
    this.#enforcedUpTo = 0
    this.enforce()
    const nowMs = performance.now()
    const waiters = this.#waiters.filter(({ isOver }) => !isOver)
    waiters.sort(
      (a, b) => ledger.weightOf(a.share) - ledger.weightOf(b.share) || rankOf(a) - rankOf(b),
    )
    if (this.options.ceiling !== undefined) {
      this.#heaviest = (['credential', 'connection'] as const).map(
        (party) => heaviest(ledger.shares, (share) => share[party].held)?.[party],
      )
    }
    this.#blocked = []
    let owed = 0
    for (const waiter of waiters) {
      const { share, amount } = waiter
      if (waiter.isOver) continue
      if (this.#admits(share, amount)) {
        this.#settle(waiter)
      } else if (!this.#blocked.some((first) => first.share.credential === share.credential)) {
        if (this.#makeRoom(waiter, owed, nowMs)) {
          this.#blocked.push(waiter)
          owed += amount
        } else {
          this.#settle(waiter, this.#refusal())
        }
      }
    }
    this.#waiters = waiters.filter(({ isOver }) => !isOver)
    this.#breakDeadlock(nowMs)
    this.enforce()
    clearTimeout(this.#timer)
    if (this.#waiters.length > 0) this.#timer = setTimeout(() => this.#review(), TICK_MS)
  }

  /** `owed` is for those before it. Returns whether the waiter should go on waiting. */
  #makeRoom(waiter: Waiter, owed: number, nowMs: number): boolean {
    const mayWait = this.options.ceiling !== undefined
    const shortage = this.#staying(nowMs) + waiter.amount - this.#limit
    if (shortage + (mayWait ? 0 : owed) <= 0) return true
    const { due, hasPrior } = rivalsOf(waiter, nowMs)
    return this.#cut(due, Math.max(1, shortage)) > 0 || hasPrior || mayWait
  }

  /** Work may wait for more while it holds some. If those alone leave no room, one goes ahead. */
  #breakDeadlock(nowMs: number): void {
    const running = this.#overdrawn?.work
    if (running && !running.hasEnded && running.waits === 0 && this.used > this.#limit) return
    this.#overdrawn = undefined
    if (this.options.ceiling === undefined || this.#blocked.length === 0) return
    const stuck = this.ledger.shares.filter(({ work }) => work.waits > 0)
    const held = stuck.reduce((sum, share) => sum + share.held, 0)
    if (this.#blocked.some(({ amount }) => held + amount <= this.#limit)) return
    const senior = heaviest(this.#waiters, ({ share }) => share.held)
    if (!senior) return
    const excess = this.used + senior.amount - this.#overdraftLimit
    if (excess <= 0) {
      this.#overdrawn = senior.share
      this.#settle(senior)
    } else if (senior.share.held + senior.amount > this.#overdraftLimit) {
      this.#cut([senior.share], 1)
    } else if (nowMs - this.#grantedAtMs > DEADLOCK_MS) {
      this.#grantedAtMs = nowMs
      const others = stuck.filter((share) => share !== senior.share)
      this.#cut(
        others.sort((a, b) => b.held - a.held),
        excess,
      )
    }
  }

  #staying(nowMs: number): number {
    return this.ledger.shares.reduce((sum, one) => sum + (isLeaving(one, nowMs) ? 0 : one.held), 0)
  }

  /** Ends work in the order given until `enough` will be free, and returns how much that is. */
  #cut(shares: readonly Share[], enough: number): number {
    const error = shares.length > 0 && this.#refusal()
    let freed = 0
    for (const { held, work } of shares) {
      if (!error || freed >= enough) break
      freed += held
      this.options.onGiveWay?.(work)
      work.giveWay(error)
    }
    return freed
  }

  #settle(waiter: Waiter, error?: unknown): void {
    if (waiter.isOver) return
    waiter.isOver = true
    waiter.share.work.waits--
    if (error) return void waiter.reject(error)
    this.#grantedAtMs = performance.now()
    this.ledger.change(waiter.share, waiter.amount)
    waiter.resolve()
  }

  #refusal(): CacheError {
    return new CacheError('unavailable', this.options.refusal)
  }
}

/** Within a credential, the connection that would hold least comes first. */
function rankOf({ share, amount }: Pick<Wish, 'share' | 'amount'>): number {
  return share.connection.held + amount
}
