import { randomUUID } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { messageOf } from '../../../errors.js'
import type { ListedObject, ObjectStore } from '../object-store.js'

const RENEW_MS = 3000
/** From the start of a renewal, for so long changes may begin. */
const HOLD_MS = 10_000
/** Others wait this long for a claim that is not renewed, so that its last changes have ended. */
const EXPIRY_MS = 20_000
/** A claim is deleted no sooner, since the owner of one that has just expired may be writing it again. */
const FORSAKEN_MS = 3_600_000
const LOOK_MS = 1000
const UUID = /^[\da-f]{8}-[\da-f-]{27}$/

/**
 * The sole right to change a bucket that has no conditional writes. A replica writes an object of
 * its own, and then lists those of the others. Of two that try at once, at least one sees the other
 * and steps back.
 */
export class Claim {
  readonly #name: string
  readonly #closing = new AbortController()
  #heldUntil = -Infinity
  #isWaiting = false
  #keeping: Promise<void> | undefined

  constructor(
    private readonly bucket: ObjectStore,
    private readonly warning: (message: string) => void,
  ) {
    this.#name = bucket.names.claims + randomUUID()
  }

  get isHeld(): boolean {
    return performance.now() < this.#heldUntil
  }

  /** Waits for as long as another replica has it, and then keeps it until `release`. */
  async take(): Promise<void> {
    while (!(await this.#tryTaking())) await setTimeout(untilNextLookMs())
    this.#keeping = this.#keep()
  }

  async release(): Promise<void> {
    this.#closing.abort()
    await this.#keeping
    const wasHeld = this.isHeld
    this.#heldUntil = -Infinity
    if (wasHeld) await this.bucket.delete(this.#name).catch(() => {}) // Otherwise it expires.
  }

  async #keep(): Promise<void> {
    const { signal } = this.#closing
    for (let pauseMs = RENEW_MS, hasFailed = false; ; ) {
      await setTimeout(pauseMs, undefined, { signal }).catch(() => {})
      if (signal.aborted) return
      try {
        const isOurs = await (this.isHeld ? this.#renew() : this.#tryTaking())
        pauseMs = isOurs ? RENEW_MS : untilNextLookMs()
        hasFailed = false
      } catch (error) {
        if (!hasFailed) this.warning(`cannot renew the claim to the bucket: ${messageOf(error)}`)
        hasFailed = true
        pauseMs = LOOK_MS
      }
    }
  }

  async #renew(): Promise<boolean> {
    const startedAt = await this.#write()
    // Once it has lapsed, only a listing shows that nobody has taken over.
    if (this.isHeld) this.#heldUntil = startedAt + HOLD_MS
    return this.isHeld
  }

  async #tryTaking(): Promise<boolean> {
    if ((await this.#others()).live.length > 0) return this.#noteWaiting(true)
    const startedAt = await this.#write()
    const { live, expired } = await this.#others()
    if (live.length > 0) {
      await this.bucket.delete(this.#name)
      return this.#noteWaiting(true)
    }
    this.#heldUntil = startedAt + HOLD_MS
    for (const { name, modifiedMs } of expired)
      if (this.bucket.nowMs() - modifiedMs > FORSAKEN_MS) await this.bucket.delete(name)
    return this.isHeld && this.#noteWaiting(false)
  }

  async #write(): Promise<number> {
    const startedAt = performance.now()
    await this.bucket.put(this.#name, Buffer.from(randomUUID()))
    return startedAt
  }

  async #others(): Promise<Record<'live' | 'expired', ListedObject[]>> {
    const { claims } = this.bucket.names
    const others = { live: [] as ListedObject[], expired: [] as ListedObject[] }
    // Before the listing, which may be slow.
    const nowMs = this.bucket.nowMs()
    for await (const { objects } of this.bucket.pages(claims)) {
      for (const object of objects) {
        if (object.name === this.#name || !UUID.test(object.name.slice(claims.length))) continue
        others[nowMs - object.modifiedMs < EXPIRY_MS ? 'live' : 'expired'].push(object)
      }
    }
    return others
  }

  /** Logs a change, and returns whether the claim is ours. */
  #noteWaiting(isWaiting: boolean): boolean {
    if (isWaiting !== this.#isWaiting) {
      const { title } = this.bucket
      this.warning(
        isWaiting
          ? `another replica is using the bucket, and this ${title} server has no conditional writes, so it takes only one. Waiting until that one has stopped`
          : 'the other replica has stopped, so this one takes over',
      )
    }
    this.#isWaiting = isWaiting
    return !isWaiting
  }
}

/** It varies, so that two who have stepped back do not meet again. */
function untilNextLookMs(): number {
  return LOOK_MS * (0.5 + Math.random())
}
