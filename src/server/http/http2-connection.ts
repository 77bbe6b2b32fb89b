import http2 from 'node:http2'
import type { Socket } from 'node:net'
import { TLSSocket } from 'node:tls'
import type { Config } from '../../config/schema.js'
import { messageOf, systemCode } from '../../errors.js'
import { HTTP2_WINDOW_BYTES } from '../../routing/http/request-work.js'
import {
  type EndReason,
  type EndReporter,
  peerOf,
  RESETS,
  ResetAllowance,
} from '../connection-limits.js'
import { LINGER_MS } from '../http2/answered-streams.js'
import { Http2Windows } from './http2-windows.js'
import { type FilterListener, MAX_STREAMS, ResetFilter } from './reset-filter.js'

/** A connection that cannot take a reset within this time is stalled as a whole. */
const RESET_WAIT_MS = 10_000
const { NGHTTP2_CANCEL, NGHTTP2_ENHANCE_YOUR_CALM, NGHTTP2_REFUSED_STREAM } = http2.constants

const [NODE_MAJOR = 0, NODE_MINOR = 0] = process.versions.node.split('.').map(Number)
const HAS_RESET_SETTINGS = NODE_MAJOR > 22 || (NODE_MAJOR === 22 && NODE_MINOR >= 10)

export const HTTP2_OPTIONS = {
  maxSessionMemory: 128,
  settings: {
    maxConcurrentStreams: HAS_RESET_SETTINGS ? MAX_STREAMS : 2 ** 30,
    initialWindowSize: HTTP2_WINDOW_BYTES,
  },
  // Out of reach, since we count resets ourselves, and Node would not say that it had acted.
  streamResetBurst: 2 ** 31,
  streamResetRate: 2 ** 31,
  // It counts a cancelled stream for a moment longer than the client, and refuses its successor.
  maxSessionRejectedStreams: RESETS.burst,
}

/** One connection of node:http2, with its timeouts, its limit on resets and the report of its end. */
export class Http2Connection {
  session!: http2.ServerHttp2Session
  windows!: Http2Windows
  readonly #peer: string | undefined
  readonly #resets = new ResetAllowance()
  /** Only a filtered socket needs these two. */
  readonly #streams = new Map<number | undefined, http2.Http2Stream>()
  readonly #resetUnopened = new Set<number | undefined>()
  readonly #cancelled = new WeakSet<http2.Http2Stream>()
  #lastId = 0
  #isReported = false
  #isDestroyed = false

  constructor(
    server: http2.Http2Server,
    readonly socket: Socket,
    private readonly config: Config['server'],
    private readonly report: EndReporter,
  ) {
    this.#peer = peerOf(socket)
    socket.allowHalfOpen = false
    server.once('session', (session) => {
      this.session = session
      this.windows = new Http2Windows(session, (cause) => this.#abort(cause))
      session.setTimeout(config.keep_alive_timeout, () => this.close('idle', 'it was idle'))
      session.on('error', (error) => {
        const isOurs = systemCode(error) !== 'ERR_HTTP2_SESSION_ERROR' && !('syscall' in error)
        if (isOurs) this.#report('protocol', messageOf(error))
      })
      if (socket instanceof TLSSocket && !HAS_RESET_SETTINGS) {
        const getPeerCertificate = () => socket.getPeerCertificate()
        Object.assign(session.socket, { authorized: socket.authorized, getPeerCertificate })
      }
    })
    const filter: FilterListener = {
      onReset: (id) => this.#onFilteredReset(id),
      onFailure: (code) => this.#destroy('protocol', `HTTP/2 error ${code}`),
    }
    server.emit('connection', HAS_RESET_SETTINGS ? socket : new ResetFilter(socket, filter))
  }

  /** Lets the open streams finish. */
  close(reason: EndReason, cause: string): void {
    this.#report(reason, cause)
    this.session.close()
  }

  /**
   * `destroy` would let go of buffers that a blocked socket still points into, and the peer could
   * later read whatever had come to be there. A reset waits for the socket, for at most `waitMs`.
   */
  cancel(stream: http2.Http2Stream, waitMs = LINGER_MS): void {
    if (stream.destroyed || this.#cancelled.has(stream)) return
    this.#cancelled.add(stream)
    const timer = setTimeout(
      () => this.#destroy('stall', 'it has stopped reading (server.stall_timeout)'),
      waitMs,
    )
    stream.once('close', () => clearTimeout(timer)).close(NGHTTP2_CANCEL)
  }

  /** Makes sure that a stream ends, also if it stalls or is cancelled. Returns false if it has. */
  watch({ stream }: http2.Http2ServerRequest, response: http2.Http2ServerResponse): boolean {
    const stallMs = this.config.stall_timeout
    stream.setTimeout(stallMs, () => this.cancel(stream, Math.min(stallMs, RESET_WAIT_MS)))

    // After a reset without an error code, Node waits forever for unsent data to leave.
    const destroyIfReset = (): void => {
      const isByUs = this.#cancelled.has(stream) || !HAS_RESET_SETTINGS
      if (!isByUs && stream.closed && !stream.writableFinished) stream.destroy()
    }
    stream.once('aborted', destroyIfReset).once('end', destroyIfReset)
    // Node leaves an answered stream open for as long as the client does, and it keeps its place.
    const closeIfAnswered = (): void => {
      if (stream.closed || stream.destroyed) return
      if (stream.state.localClose) stream.close()
      else setTimeout(closeIfAnswered, LINGER_MS).unref()
    }
    stream.once('finish', () => {
      if (stream.endAfterHeaders || stream.readableEnded) return
      setTimeout(closeIfAnswered, LINGER_MS).unref()
    })
    const { id } = stream
    stream.once('close', () => {
      this.#streams.delete(id)
      if (!response.writableEnded && !this.#resets.take()) this.#endFlood()
    })
    if (HAS_RESET_SETTINGS) return true
    this.#lastId = id ?? 0
    // Twice the limit, since the client sees a stream close before we do.
    if (this.#resetUnopened.delete(id) || this.#streams.size >= 2 * MAX_STREAMS) {
      stream.close(NGHTTP2_REFUSED_STREAM)
    } else {
      this.#streams.set(id, stream)
    }
    return !stream.closed
  }

  #onFilteredReset(id: number): void {
    this.#streams.get(id)?.close(NGHTTP2_CANCEL)
    this.#streams.delete(id)
    if (id <= this.#lastId) return
    // Node has yet to read its headers.
    for (const earlier of this.#resetUnopened) {
      if ((earlier ?? 0) > this.#lastId) break
      this.#resetUnopened.delete(earlier)
    }
    if (this.#resetUnopened.add(id).size > RESETS.burst) this.#endFlood()
  }

  #endFlood(): void {
    if (this.#isDestroyed) return
    this.#destroy('flood', 'too many requests were reset')
    if (!this.session.destroyed) this.session.goaway(NGHTTP2_ENHANCE_YOUR_CALM)
  }

  /** Its memory is freed whether or not the client reads. */
  #abort(cause: string): void {
    this.#report('overload', cause)
    setImmediate(() => this.socket.destroy())
  }

  #destroy(reason: EndReason, cause: string): void {
    this.#report(reason, cause)
    this.#isDestroyed = true
    setTimeout(() => this.socket.destroy(), LINGER_MS) // After the frame that says why.
  }

  #report(reason: EndReason, cause: string): void {
    if (!this.#isReported) this.report(this.#peer, reason, cause)
    this.#isReported = true
  }
}
