import type { Readable } from 'node:stream'
import { borrow } from '../../../runtime/buffers.js'
import type { ByteSource } from '../../record-stream.js'

/** Asks for the last so many bytes again. It throws if it may not, or if the object has changed. */
export type Resume = (bytesLeft: number, cause: unknown, mayAsk: boolean) => Promise<Readable>

/** In a row, without a byte in between. */
const MAX_RESUMES = 3

/** The body of a download. It must be closed. One that breaks or stalls is taken up again. */
export class BodySource implements ByteSource {
  #body!: Readable
  #chunks!: AsyncIterator<Buffer>
  #unused: Buffer = Buffer.alloc(0)
  #isClosed = false

  constructor(
    body: Readable,
    private bytesLeft: number,
    private readonly stallMs: number,
    private readonly resume: Resume,
  ) {
    this.#readFrom(body)
  }

  async take(bytes: number): Promise<Buffer> {
    const taken = borrow(Math.min(bytes, this.bytesLeft))
    await this.#advance(taken.length, taken)
    return taken
  }

  skip(bytes: number): Promise<void> {
    return this.#advance(Math.min(bytes, this.bytesLeft))
  }

  async *rest(): AsyncGenerator<Buffer> {
    while (this.bytesLeft > 0) yield await this.take(32 * 1024)
  }

  /** A body that was read to its end leaves its connection open for the next request. */
  close(): void {
    this.#isClosed = true
    if (this.bytesLeft > this.#unused.length) this.#body.destroy()
    else this.#chunks.next().catch(() => {})
  }

  #readFrom(body: Readable): void {
    this.#body = body.on('error', () => {}) // The next read reports it.
    this.#chunks = body[Symbol.asyncIterator]()
    if (this.#isClosed) body.destroy()
  }

  async #advance(bytes: number, target?: Buffer): Promise<void> {
    for (let done = 0; done < bytes; ) {
      if (this.#unused.length === 0) this.#unused = await this.#nextChunk()
      const part = this.#unused.subarray(0, bytes - done)
      target?.set(part, done)
      done += part.length
      this.bytesLeft -= part.length
      this.#unused = this.#unused.subarray(part.length)
    }
  }

  /** A body that ends early is the service's failure. It says nothing about the object. */
  async #nextChunk(): Promise<Buffer> {
    for (let resumes = 0; ; resumes++) {
      const stalled = () => this.#body.destroy(Object.assign(new Error(), { name: 'TimeoutError' }))
      const timer = setTimeout(stalled, this.stallMs)
      try {
        const next = await this.#chunks.next().finally(() => clearTimeout(timer))
        if (next.done) throw new Error('the body ended early')
        return next.value
      } catch (error) {
        const mayAsk = resumes < MAX_RESUMES && !this.#isClosed
        this.#readFrom(await this.resume(this.bytesLeft, error, mayAsk))
      }
    }
  }
}
