/** gRPC's protocol on one HTTP/2 stream: messages, compression, the deadline and the status. */

import type { Work } from '../../concurrency/sharing/work.js'
import { Code } from '../../proto/generated/rpc.js'
import { CallError, invalid, type Status } from '../../routing/grpc/status.js'
import { isTransient } from '../../runtime/buffers.js'
import { encodeHeaders, type Headers, MAX_HEADER_LIST_BYTES } from '../http2/hpack.js'
import type { Stream } from '../http2/stream.js'
import { inflated } from './inflate.js'

/** A flag for compression, and the length. */
const PREFIX_BYTES = 5
const MAX_STATUS_CHARS = 1000
const CONTENT_TYPE = /^application\/grpc(?:$|[+;])/
const UNIT_MS: Record<string, number> = { H: 3.6e6, M: 6e4, S: 1e3, m: 1, u: 1e-3, n: 1e-6 }
const SHORT_BYTES = 1024
/** What a client stream may send ahead when memory is tight. It can lie in two buffers. */
const AHEAD_BYTES = 64 * 1024
/** Only the owner of Xcode's socket may send a longer message. It then has most of the budget. */
const MAX_CLAIM_BYTES = 160 * 1024 * 1024
/** How long a lasting call has to end by itself, once its connection drains. */
const LASTING_GRACE_MS = 1000

const RESPONSE_HEADERS = encodeHeaders({ ':status': '200', 'content-type': 'application/grpc' })
const OK_TRAILERS = encodeHeaders({ 'grpc-status': '0' })

/** Answers a request that is not a gRPC call. Otherwise it returns the call's headers. */
export function callHeadersOf(stream: Stream): Headers | undefined {
  const { headers } = stream
  if (!headers) {
    const message = `the metadata is over ${MAX_HEADER_LIST_BYTES} bytes`
    sendStatus(stream, { name: 'RESOURCE_EXHAUSTED', message })
  } else if (!CONTENT_TYPE.test(headers.get('content-type') ?? '')) {
    stream.sendHeaders(encodeHeaders({ ':status': '415' }), true)
  } else if (headers.get(':method') !== 'POST') {
    stream.sendHeaders(encodeHeaders({ ':status': '405', allow: 'POST' }), true)
  } else {
    return headers
  }
  return undefined
}

/** Ends a call to which nothing has been sent. */
export function sendStatus(stream: Stream, status: Status): void {
  stream.sendHeaders(Buffer.concat([RESPONSE_HEADERS, trailersOf(status)]), true)
}

function trailersOf({ name, message }: Status): Buffer {
  if (name === 'OK') return OK_TRAILERS
  const escaped = message
    .slice(0, MAX_STATUS_CHARS)
    .replace(/^ |[^ -$&-~]| $/gu, (text) => Buffer.from(text).toString('hex').replace(/../g, '%$&'))
  return encodeHeaders({
    'grpc-status': String(Code[name]),
    'grpc-message': escaped,
    ...(name === 'UNIMPLEMENTED' && { 'grpc-accept-encoding': 'identity,deflate,gzip' }),
  })
}

/** One call. Only one `receive` or `send` can be pending. */
export class Exchange {
  readonly #deadlineMs: number
  #hasAnswered = false
  #interruption: CallError | undefined
  #ending: AbortController | undefined
  /** The room that it has for what it receives. */
  #roomBytes = 0
  /** The room that the last inflated message takes. */
  #inflatedBytes = 0
  #isLasting = false
  /** A lasting call waits for its next message to begin. */
  #isResting = false

  constructor(
    private readonly stream: Stream,
    readonly headers: Headers,
    private readonly stallMs: number,
  ) {
    const timeout = headers.get('grpc-timeout') ?? ''
    const timeoutMs = Number(timeout.slice(0, -1)) * (UNIT_MS[timeout.slice(-1)] ?? Number.NaN)
    this.#deadlineMs = timeoutMs >= 0 ? performance.now() + timeoutMs : Infinity
    stream.onTick = (nowMs) => this.#checkTimes(nowMs)
    stream.work.onGiveWay = ({ message }) => this.interrupt(new CallError('UNAVAILABLE', message))
  }

  get work(): Work {
    return this.stream.work
  }

  /** Why the call was over before `finish`, if it was. */
  get interruption(): CallError | undefined {
    if (this.stream.isClosed) {
      this.#interruption ??= new CallError('CANCELLED', 'the call was cancelled')
    }
    return this.#interruption
  }

  /** Aborted, with the interruption, once the call is over. */
  get signal(): AbortSignal {
    if (!this.#ending) {
      const ending = new AbortController()
      this.#ending = ending
      this.stream.onClose = () => ending.abort(this.interruption)
      if (this.stream.isClosed) this.stream.onClose()
    }
    return this.#ending.signal
  }

  /**
   * The next message, or undefined after the last. It is good only until the next is asked for.
   * It first waits for room for the longest message so far, and for the start of the next.
   */
  receive(maxBytes: number): Promise<Buffer | undefined> {
    return this.#receive(maxBytes, 1, AHEAD_BYTES)
  }

  /** `receive` for a method that `isLasting`. */
  async receiveLasting(maxBytes: number): Promise<Buffer | undefined> {
    const { stream, work } = this
    this.#isLasting = true
    if (this.#hasAnswered && stream.received.length === 0) {
      stream.received.clear()
      stream.noteRoom(0, 0)
      work.giveBack(this.#roomBytes + this.#inflatedBytes)
      work.cover(0)
      this.#roomBytes = this.#inflatedBytes = 0
      this.#isResting = true
      await stream.untilReceived(1)
      this.#isResting = false
    }
    // A long message is there in parts, and then in one buffer.
    return this.#receive(maxBytes, 2, 0)
  }

  async #receive(
    maxBytes: number,
    factor: number,
    aheadBytes: number,
  ): Promise<Buffer | undefined> {
    const { stream } = this
    const prefixWait = stream.untilReceived(PREFIX_BYTES)
    if (prefixWait) await prefixWait
    this.#throwIfOver()
    if (stream.received.length === 0) return undefined
    const prefix = this.#take(PREFIX_BYTES)
    const [flag, length] = [prefix[0], prefix.readUInt32BE(1)]
    if (length > maxBytes) throw tooLarge(maxBytes)
    const roomWait = this.#makeRoom(length + 2 * aheadBytes, factor)
    if (roomWait) await roomWait
    stream.noteRoom(this.#roomBytes, aheadBytes)
    const messageWait = stream.untilReceived(length)
    if (messageWait) await messageWait
    this.#throwIfOver()
    const message = this.#take(length)
    return flag === 0 ? message : this.#inflate(flag, message, maxBytes, factor)
  }

  /** The request of a method that takes exactly one, with room for `factor` times that. Its memory is never reused. */
  async receiveOnly(maxBytes: number, factor: number): Promise<Buffer> {
    const message = await this.#receive(maxBytes, factor, 0)
    const wait = this.stream.untilReceived(1)
    if (wait) await wait
    this.#throwIfOver()
    if (!message || this.stream.received.length > 0) {
      throw new CallError('UNIMPLEMENTED', 'this method takes exactly one request')
    }
    return isTransient(message) ? Buffer.from(message) : message
  }

  get hasAnswered(): boolean {
    return this.#hasAnswered
  }

  /**
   * Sends the parts as one message, whose last `laterBytes` are left to `sendMore`. They may be reused
   * once it is done.
   */
  send(parts: readonly Buffer[], laterBytes = 0): Promise<void> | undefined {
    this.#throwIfOver()
    if (!this.#hasAnswered) this.stream.sendHeaders(RESPONSE_HEADERS, false)
    this.#hasAnswered = true
    const length = parts.reduce((sum, part) => sum + part.length, 0)
    const prefix = Buffer.allocUnsafe(PREFIX_BYTES)
    prefix[0] = 0
    prefix.writeUInt32BE(length + laterBytes, 1)
    const wait = this.stream.sendData([prefix, ...parts], PREFIX_BYTES + length)
    if (wait) this.work.cover(length)
    return wait?.then(() => this.#throwIfOver())
  }

  async sendMore(part: Buffer): Promise<void> {
    await this.stream.sendData([part], part.length)
    this.#throwIfOver()
  }

  finish(status: Status): void {
    if (this.#hasAnswered) this.stream.sendHeaders(trailersOf(status), true)
    else sendStatus(this.stream, status)
  }

  /** Ends the call from outside its handler, whose next step on it throws. */
  interrupt(error: CallError): void {
    if (this.stream.isClosed) return
    this.#interruption = error
    this.finish({ name: error.status, message: error.message })
  }

  #throwIfOver(): void {
    if (this.stream.isClosed) throw this.interruption
  }

  #take(bytes: number): Buffer {
    if (this.stream.received.length < bytes) throw invalid('a message is cut short')
    return this.stream.take(bytes)
  }

  #makeRoom(bytes: number, factor: number): Promise<void> | undefined {
    const moreBytes = bytes - this.#roomBytes
    // A short request is within the room that every stream has.
    if (moreBytes <= 0 || bytes * factor < SHORT_BYTES) return undefined
    this.#roomBytes = bytes
    const { work } = this
    const reserving = work.reserve(Math.min(moreBytes * factor, MAX_CLAIM_BYTES))
    const use = (): void => work.add(Math.min(moreBytes, MAX_CLAIM_BYTES))
    return reserving ? reserving.then(use) : void use()
  }

  async #inflate(
    flag: number | undefined,
    message: Buffer,
    maxBytes: number,
    factor: number,
  ): Promise<Buffer> {
    const encoding = this.headers.get('grpc-encoding') ?? 'identity'
    if (flag !== 1 || encoding === 'identity') throw invalid('a message has a bad compression flag')
    // At least twice, since the output is there in chunks and then in one buffer.
    const roomFor = (bytes: number): number =>
      Math.min(Math.max(2, factor) * bytes, MAX_CLAIM_BYTES)
    const plain = await inflated(message, encoding, { maxBytes, room: this.work, roomFor })
    if (!plain) throw tooLarge(maxBytes)
    this.work.giveBack(this.#inflatedBytes)
    this.#inflatedBytes = roomFor(plain.length)
    this.work.add(this.#inflatedBytes)
    return plain
  }

  #checkTimes(nowMs: number): void {
    if (nowMs > this.#deadlineMs) {
      this.interrupt(new CallError('DEADLINE_EXCEEDED', 'the deadline has passed'))
    } else if (this.#isLasting && nowMs - this.stream.drainingSinceMs > LASTING_GRACE_MS) {
      this.interrupt(new CallError('UNAVAILABLE', 'the server is stopping'))
    } else if (!this.#isResting && nowMs - (this.work.stalledSinceMs ?? nowMs) > this.stallMs) {
      const message = 'the client made no progress (server.stall_timeout)'
      this.interrupt(new CallError('UNAVAILABLE', message))
    }
  }
}

function tooLarge(maxBytes: number): CallError {
  return new CallError('RESOURCE_EXHAUSTED', `a message is over the limit of ${maxBytes} bytes`)
}
