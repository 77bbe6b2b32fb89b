import { CacheError } from '../../errors.js'
import type { Allowance } from './allowance.js'
import type { Share } from './ledger.js'

/** Memory, as the code that allocates for a request asks for it. */
export interface Room {
  /** Call it before allocating. It returns a promise only if it has to wait. */
  take(bytes: number): Promise<void> | undefined
  /** For memory that is there already. */
  add(bytes: number): void
  /** Optional: all is given back when the work ends. */
  giveBack(bytes: number): void
}

/** One for all, since taking a stack trace costs more than a request. */
const CLIENT_LEFT = new CacheError('bad-request', 'the client has left')

/** A request or a connection, as the holder of memory and of other allowances. */
export class Work implements Room {
  /** For the ledgers: the first of its shares. */
  share: Share | undefined = undefined
  /** Since when it has waited for its client without progress. Its transport keeps it up to date. */
  stalledSinceMs: number | undefined = undefined
  /** In place of that, for work that spans several requests. */
  stalledSince: (() => number | undefined) | undefined = undefined
  gaveWayAtMs: number | undefined = undefined
  timesToldToGiveWay = 0
  /** How many of its steps wait for an allowance, or behind other work. */
  waits = 0
  /** Ends the request or the connection. It is called again if that does not free its shares. */
  onGiveWay: ((error: CacheError) => void) | undefined = undefined
  /** Why it will wait for nothing more: it has given way, or its client has left. */
  interruption: CacheError | undefined = undefined
  #listeners: Set<(error: CacheError) => void> | undefined
  #users = 1
  #arrivedBytes = 0
  /** It has claimed the larger of these two. */
  #usedBytes = 0
  #reservedBytes = 0

  constructor(
    readonly memory: Allowance,
    /** Tells its client from others that have the same credential. */
    readonly connection: number,
    /** Empty until it is known. Change it with `identify`. */
    public credential: string,
  ) {}

  get arrivedBytes(): number {
    return this.#arrivedBytes
  }

  get hasEnded(): boolean {
    return this.#users === 0
  }

  identify(credential: string): void {
    if (credential === this.credential) return
    for (let share = this.share; share; share = share.next) share.ledger.move(share, credential)
    this.credential = credential
  }

  /** Further work of the same client, which must be released by itself. */
  beside(): Work {
    return new Work(this.memory, this.connection, this.credential)
  }

  take(bytes: number): Promise<void> | undefined {
    const isReserved = this.#usedBytes + bytes <= this.#reservedBytes
    const more = this.#change(bytes, 0)
    return isReserved ? undefined : this.#claim(more, bytes, 0)
  }

  /** Claims at once what its next steps will take, so that it need not wait while it holds some. */
  reserve(bytes: number): Promise<void> | undefined {
    const raised = this.#usedBytes + bytes - this.#reservedBytes
    return raised > 0 ? this.#claim(this.#change(0, raised), 0, raised) : undefined
  }

  add(bytes: number): void {
    const more = this.#change(bytes, 0)
    if (more > 0) this.memory.add(this, more)
  }

  giveBack(bytes: number): void {
    const less = -this.#change(-bytes, 0)
    if (less > 0) this.memory.giveBack(this, less)
  }

  /** Counts an answer that waits for its client, unless it has taken that much, and reserves no more. */
  cover(bytes: number): void {
    const change = this.#change(Math.max(0, bytes - this.#usedBytes), -this.#reservedBytes)
    if (change !== 0) this.memory.add(this, change)
  }

  /** Says that it waits behind other work, until the function that it returns is called. */
  queue(): () => void {
    let isWaiting = true
    this.waits++
    return () => {
      if (isWaiting) this.waits--
      isWaiting = false
    }
  }

  /** Sets what its transport holds unasked. That may make the heaviest work give way, also this one. */
  setArrived(bytes: number): void {
    const more = bytes - this.#arrivedBytes
    if (more === 0) return
    this.#arrivedBytes = bytes
    this.memory.add(this, more)
    if (more > 0) this.memory.enforce()
  }

  /** Returns the function that takes the listener off. */
  onInterruption(listener: (error: CacheError) => void): () => void {
    this.#listeners ??= new Set()
    this.#listeners.add(listener)
    return () => void this.#listeners?.delete(listener)
  }

  interrupt(error = CLIENT_LEFT): void {
    if (this.interruption) return
    this.interruption = error
    if (this.#listeners) for (const listener of this.#listeners) listener(error)
  }

  giveWay(error: CacheError): void {
    this.gaveWayAtMs = performance.now()
    this.timesToldToGiveWay++
    this.interrupt(error)
    if (!this.hasEnded) this.onGiveWay?.(error)
  }

  /** It then takes one more `release` to end it. */
  retain(): void {
    this.#users++
  }

  /** The last one gives back all that it holds. */
  release(): void {
    if (--this.#users > 0) return
    this.interrupt()
    for (let share = this.share; share; share = share.next) share.ledger.close(share)
    // Once it is old, it would keep its request alive until a full collection.
    this.share = this.onGiveWay = this.#listeners = undefined
  }

  /** Returns by how much its claim changes. */
  #change(usedBytes: number, reservedBytes: number): number {
    const before = Math.max(this.#usedBytes, this.#reservedBytes)
    this.#usedBytes += usedBytes
    this.#reservedBytes += reservedBytes
    return Math.max(this.#usedBytes, this.#reservedBytes) - before
  }

  #claim(bytes: number, usedBytes: number, reservedBytes: number): Promise<void> | undefined {
    return this.memory.take(this, bytes)?.catch((error) => {
      this.#change(-usedBytes, -reservedBytes)
      throw error
    })
  }
}
