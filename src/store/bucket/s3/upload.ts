import type { Condition, Outcome, Upload } from '../object-store.js'
import type { Bucket } from './bucket.js'
import { Multipart } from './multipart.js'

const PARTS_IN_FLIGHT = 2
/** Those, the head, and the one that is being filled. */
export const HELD_PARTS = PARTS_IN_FLIGHT + 2

/** Cuts an object into parts of one size, of which the head is the first. */
export class PartedUpload implements Upload {
  #multipart: Multipart | undefined
  #head: Buffer | undefined
  #part: Buffer | undefined
  #filled = 0
  #partNumber = 2
  readonly #inFlight: Promise<Buffer>[] = []

  constructor(
    private readonly bucket: Bucket,
    private readonly name: string,
    private readonly partBytes: number,
  ) {}

  async append(bytes: Buffer): Promise<void> {
    this.#multipart ??= await Multipart.start(this.bucket, this.name)
    for (let at = 0; at < bytes.length; ) {
      if (this.#filled === this.partBytes) {
        const isBusy = this.#inFlight.length >= PARTS_IN_FLIGHT
        this.#sendPart(isBusy ? await this.#inFlight.shift() : undefined)
      }
      this.#part ??= Buffer.allocUnsafeSlow(this.partBytes)
      const copied = bytes.copy(this.#part, this.#filled, at)
      this.#filled += copied
      at += copied
    }
  }

  async end(head: Buffer): Promise<void> {
    this.#head = head
    this.#sendPart()
    await Promise.all([...this.#inFlight, (this.#multipart as Multipart).send(1, head)])
  }

  async commit(condition: Condition | undefined): Outcome {
    const etag = await (this.#multipart as Multipart).complete(condition, this.#head)
    if (etag !== undefined) this.#multipart = undefined
    return etag
  }

  async close(): Promise<void> {
    if (!this.#multipart) return
    await Promise.allSettled(this.#inFlight)
    await this.#multipart.abort().catch(() => {}) // The sweep takes what is left.
  }

  #sendPart(spare?: Buffer): void {
    const part = (this.#part as Buffer).subarray(0, this.#filled)
    const sent = (this.#multipart as Multipart).send(this.#partNumber++, part).then(() => part)
    sent.catch(() => {}) // It is awaited in its turn.
    this.#inFlight.push(sent)
    this.#part = spare
    this.#filled = 0
  }
}
