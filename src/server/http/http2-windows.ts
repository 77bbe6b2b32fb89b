import type http2 from 'node:http2'
import { Loan } from '../../concurrency/sharing/loan.js'
import type { Work } from '../../concurrency/sharing/work.js'
import { HTTP2_WINDOW_BYTES } from '../../routing/http/request-work.js'
import { Link } from '../http2/link.js'

const MIB = 1024 * 1024
/** Node gives it back as data arrives, so it limits only what is on its way. */
const CONNECTION_WINDOW_BYTES = { short: 4 * MIB, long: 8 * MIB }
/** Node has no event for data that nobody reads, so a session with a loan is looked at this often. */
const TICK_MS = 25
/** Node ends a session at ten, and narrowing must always be possible. */
const MAX_UNACKNOWLEDGED = 4

interface Borrower {
  work: Work
  loan: Loan
  timer: NodeJS.Timeout
}

/**
 * Widens the windows of a node:http2 session on a long link. Node has only one setting for all its
 * streams, so one loan covers them all. It also covers the connection's window, which is the most
 * that a client can send to further streams before it hears that the setting is narrower again.
 */
export class Http2Windows {
  readonly #link = new Link(() => this.#ping())
  /** The requests whose bodies may be longer than the usual window, with that length or Infinity. */
  readonly #uploads = new Map<http2.Http2Stream, number>()
  /** The window that the client last acknowledged, and then those that it has yet to. */
  readonly #windows = [HTTP2_WINDOW_BYTES]
  #borrower: Borrower | undefined
  #unreviewedBytes = 0

  /** `giveWay` must end the connection. */
  constructor(
    private readonly session: http2.ServerHttp2Session,
    private readonly giveWay: (cause: string) => void,
  ) {
    session.setLocalWindowSize(CONNECTION_WINDOW_BYTES.short)
    session.once('localSettings', () => {
      this.#link.noteAnswer()
      if (this.#link.isLong && !session.destroyed) {
        session.setLocalWindowSize(CONNECTION_WINDOW_BYTES.long)
      }
    })
    session.once('close', () => this.#repay())
  }

  /** Returns what the reader of the stream's body must call with the length of each chunk. */
  add(stream: http2.Http2Stream, bodyBytes: number, work: Work): (bytes: number) => void {
    this.#uploads.set(stream, bodyBytes)
    stream.once('close', () => {
      this.#uploads.delete(stream)
      // Its handler may go on, and keep what it has not read.
      if (this.#borrower) work.add(surplusOf(stream))
    })
    this.#review()
    return (bytes) => this.#noteTaken(bytes, work)
  }

  get #window(): number {
    return this.#windows.at(-1) ?? HTTP2_WINDOW_BYTES
  }

  #noteTaken(bytes: number, work: Work): void {
    if (!this.#link.isLong || this.session.destroyed) return
    this.#link.noteTaken(bytes)
    this.#unreviewedBytes += bytes
    if (this.#unreviewedBytes < HTTP2_WINDOW_BYTES / 4) return
    this.#unreviewedBytes = 0
    if (this.#wantedWindow() === HTTP2_WINDOW_BYTES) return
    this.#borrower ??= this.#borrowBeside(work)
    this.#review()
  }

  /** The loan outlasts the request, and counts for the request's credential. */
  #borrowBeside(request: Work): Borrower {
    const work = request.beside()
    work.onGiveWay = ({ message }) => this.giveWay(message)
    const timer = setInterval(() => this.#review(), TICK_MS).unref()
    return { work, loan: new Loan(work), timer }
  }

  #review(): void {
    if (!this.#borrower || this.session.destroyed) return
    const { work, loan } = this.#borrower
    const { availableBytes } = loan
    let window = this.#wantedWindow()
    if (this.#windows.length > MAX_UNACKNOWLEDGED) window = Math.min(window, this.#window)
    while (window > HTTP2_WINDOW_BYTES && this.#bytesFor(window) > availableBytes) window /= 2
    if (window !== this.#window) this.#announce(window)

    const promisedBytes = this.#bytesFor(Math.max(...this.#windows))
    const neededBytes = window > HTTP2_WINDOW_BYTES ? this.#bytesFor(window) : 0
    loan.resize(Math.max(neededBytes, Math.min(loan.bytes, promisedBytes)))
    // Only a client that ignores a narrower window can pass its loan.
    work.setArrived(Math.max(0, this.#bytesFor(HTTP2_WINDOW_BYTES) - loan.bytes))
    if (promisedBytes === 0) this.#repay()
  }

  /** It is the usual window times a power of two, so that it seldom changes. */
  #wantedWindow(): number {
    const factor = this.#link.windowFor(this.#uploads.size) / HTTP2_WINDOW_BYTES
    // The estimate may fall by a third before the window follows it.
    const isCloseEnough = 1.5 * factor * HTTP2_WINDOW_BYTES >= this.#window
    const window = HTTP2_WINDOW_BYTES * 2 ** Math.floor(Math.log2(Math.max(1, factor)))
    return isCloseEnough ? Math.max(window, this.#window) : window
  }

  /** The memory that a window can fill, beyond the usual window that each request counts itself. */
  #bytesFor(window: number): number {
    let bytes = window > HTTP2_WINDOW_BYTES ? CONNECTION_WINDOW_BYTES.long : 0
    for (const [stream, bodyBytes] of this.#uploads) {
      bytes += Math.max(surplusOf(stream), Math.min(window, bodyBytes) - HTTP2_WINDOW_BYTES)
    }
    return bytes
  }

  #announce(window: number): void {
    this.#windows.push(window)
    this.session.settings({ initialWindowSize: window }, () => this.#windows.shift())
  }

  #ping(): void {
    this.session.ping((error) => {
      if (!error) this.#link.noteAnswer()
    })
  }

  #repay(): void {
    clearInterval(this.#borrower?.timer)
    this.#borrower?.work.release()
    this.#borrower = undefined
  }
}

/** What is unread beyond the usual window. */
function surplusOf(stream: http2.Http2Stream): number {
  return Math.max(0, stream.readableLength - HTTP2_WINDOW_BYTES)
}
