import {
  type Condition,
  type ObjectStore,
  type Outcome,
  readObject,
  type Upload,
} from '../object-store.js'
import { type Patience, transferMs } from './connection.js'
import { undefinedIfRefused } from './failure.js'

const PARTS_IN_FLIGHT = 2
/** Those, the head, and the one that is being filled. */
export const HELD_PARTS = PARTS_IN_FLIGHT + 2
/** After so long, a sweep removes an upload's parts. */
export const ABANDONED_MS = 24 * 3_600_000
/** Joining the parts of a large object can take minutes. */
const MAX_JOINING_MS = 150_000

/** A service's way to make one object of several parts. Nothing is visible before `join`. */
export interface Parts {
  /** Parts count from 1, and may be sent in any order. */
  send(number: number, bytes: Buffer, patience: Patience): Promise<void>
  /** Resolves to the new version. It throws if the condition does not hold. */
  join(condition: Condition | undefined, patience: Patience): Promise<string>
  /** Removes what is left of the parts, joined or not. */
  drop(): Promise<void>
}

/** What an upload needs of its driver. */
interface Host extends Pick<ObjectStore, 'get'> {
  startParts(name: string): Promise<Parts>
  change(
    name: string,
    condition: Condition | undefined,
    send: (condition: Condition | undefined) => Outcome,
  ): Outcome
}

export function joiningMs(bytes: number): number {
  return Math.min(MAX_JOINING_MS, transferMs(bytes / 10))
}

/** Cuts an object into parts of one size, of which the head is the first. */
export class PartedUpload implements Upload {
  #parts: Parts | undefined
  #head: Buffer = Buffer.alloc(0)
  #part: Buffer | undefined
  #filled = 0
  #partNumber = 2
  #sentBytes = 0
  readonly #inFlight: Promise<Buffer>[] = []

  constructor(
    private readonly driver: Host,
    private readonly name: string,
    private readonly partBytes: number,
  ) {}

  async append(bytes: Buffer): Promise<void> {
    this.#parts ??= await this.driver.startParts(this.name)
    for (let at = 0; at < bytes.length; ) {
      if (this.#filled === this.partBytes) {
        const isBusy = this.#inFlight.length >= PARTS_IN_FLIGHT
        this.#sendFilled(isBusy ? await this.#inFlight.shift() : undefined)
      }
      this.#part ??= Buffer.allocUnsafeSlow(this.partBytes)
      const copied = bytes.copy(this.#part, this.#filled, at)
      this.#filled += copied
      at += copied
    }
  }

  async end(head: Buffer): Promise<void> {
    this.#head = head
    this.#sendFilled()
    this.#send(1, head)
    await Promise.all(this.#inFlight)
  }

  commit(condition: Condition | undefined): Outcome {
    const { driver, name } = this
    return driver.change(name, condition, async (toSend) => {
      const doubt = { hasArisen: false }
      const workMs = joiningMs(this.#sentBytes)
      try {
        return await (this.#parts as Parts).join(toSend, { workMs, doubt })
      } catch (error) {
        undefinedIfRefused(error)
        // By the head it knows its own success, when the answer was lost.
        const found = doubt.hasArisen && (await readObject(driver, name, this.#head.length))
        if (found && found.bytes === this.#sentBytes && this.#head.equals(found.content))
          return found.version
        if (!condition) throw error
        return undefined
      }
    })
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.#inFlight)
    await this.#parts?.drop().catch(() => {}) // The sweep takes what is left.
  }

  #sendFilled(spare?: Buffer): void {
    this.#send(this.#partNumber++, (this.#part as Buffer).subarray(0, this.#filled))
    this.#part = spare
    this.#filled = 0
  }

  #send(number: number, part: Buffer): void {
    const patience = { workMs: transferMs(part.length) }
    const sent = (this.#parts as Parts).send(number, part, patience).then(() => part)
    sent.catch(() => {}) // It is awaited in its turn.
    this.#inFlight.push(sent)
    this.#sentBytes += part.length
  }
}
