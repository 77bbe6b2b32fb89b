import type { IncomingMessage, ServerResponse } from 'node:http'
import { CacheError } from '../../errors.js'
import { handOver } from '../../runtime/buffers.js'
import { unreadBytesOf } from './request-work.js'

/** Reading pauses when this much is waiting for the consumer. */
const MAX_QUEUED_BYTES = 32 * 1024

export function expectsContinue(request: IncomingMessage): boolean {
  return request.headers.expect?.toLowerCase() === '100-continue'
}

/**
 * A request's body as chunks. Unlike the stream's own iterator, it leaves the connection alive when
 * the consumer gives up, so that the client can still be told why.
 */
export class RequestBody implements AsyncIterableIterator<Buffer> {
  receivedBytes = 0
  readonly #queue: Buffer[] = []
  #queuedBytes = 0
  /** The request's memory without its body, and what Node adds once reading pauses. */
  #ownBytes = 0
  #unreadBytes = 0
  #state: 'unread' | 'reading' | 'ended' | 'cut' = 'unread'
  #wake: (() => void) | undefined

  constructor(
    private readonly request: IncomingMessage,
    private readonly response: ServerResponse,
  ) {}

  get wasAskedFor(): boolean {
    return this.#state !== 'unread'
  }

  async next(): Promise<IteratorResult<Buffer>> {
    if (this.#state === 'unread') this.#start()
    while (this.#queue.length === 0 && this.#state === 'reading') {
      this.request.resume()
      this.request.work.setArrived(this.#ownBytes)
      this.request.work.stalledSinceMs = performance.now()
      await new Promise<void>((resolve) => {
        this.#wake = resolve
      })
      this.request.work.stalledSinceMs = undefined
    }
    if (this.#state === 'cut') {
      const cause = this.request.work.interruption
      throw cause?.code === 'unavailable'
        ? cause
        : new CacheError('bad-request', 'the upload was cut short')
    }
    const value = this.#queue.shift()
    if (!value) return { done: true, value }
    this.#queuedBytes -= value.length
    this.request.onBodyTaken?.(value.length)
    return { done: false, value: handOver(value) }
  }

  /** Stops collecting chunks. What remains of the body is the caller's to drain. */
  abandon(): void {
    this.request.off('data', this.#onData)
    this.#queue.length = 0
    this.#finish('cut')
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  #start(): void {
    const { request } = this
    this.#state =
      request.destroyed || request.aborted || request.work.interruption ? 'cut' : 'reading'
    this.#unreadBytes = unreadBytesOf(request)
    this.#ownBytes = request.work.arrivedBytes - this.#unreadBytes
    if (expectsContinue(request)) this.response.writeContinue()
    request.on('data', this.#onData)
    // An HTTP/2 stream that is reset also ends.
    request.on('end', () => this.#finish(request.aborted ? 'cut' : 'ended'))
    request.on('close', () => this.#finish('cut'))
    request.work.onInterruption(() => this.#finish('cut'))
  }

  readonly #onData = (chunk: Buffer): void => {
    this.#queue.push(chunk)
    this.receivedBytes += chunk.length
    this.#queuedBytes += chunk.length
    const isFull = this.#queuedBytes > MAX_QUEUED_BYTES
    if (isFull) this.request.pause()
    const heldBytes = this.#queuedBytes + (isFull ? this.#unreadBytes : 0)
    this.request.work.setArrived(this.#ownBytes + heldBytes)
    this.#wake?.()
  }

  #finish(state: 'ended' | 'cut'): void {
    if (this.#state === 'reading') this.#state = state
    this.#wake?.()
  }
}
