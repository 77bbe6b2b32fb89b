import type http from 'node:http'
import https from 'node:https'
import type { Socket } from 'node:net'
import type { TlsOptions } from 'node:tls'
import type { Work } from '../../concurrency/sharing/work.js'
import type { Use } from '../connection-budget.js'
import { endReporter } from '../connection-limits.js'
import { finished, type InFlight } from '../in-flight.js'
import { OpenSockets } from '../open-sockets.js'
import { SOCKET_BUFFER_BYTES } from '../port.js'
import type { ServerServices } from '../server-services.js'
import { addHttp2, type RequestListener } from './http2.js'
import { createServer } from './node-http.js'
import { arrivedBytesOf, beginWork } from './request-work.js'

const MAX_HEADERS = 128

interface Arrival {
  request: http.IncomingMessage
  response: http.ServerResponse
  isClosed: boolean
}

/** A connection. */
interface Line extends Use, InFlight {
  work: Work
  /** That of its last request, while that is open. */
  latest: Work | undefined
  destroy(): void
}

/** A worker's HTTP connections: their timeouts, and an orderly end. */
export class Listener {
  readonly #server: http.Server
  readonly #sockets = new OpenSockets()
  /** Requests in flight. `finish` starts a new count, to tell earlier requests from later ones. */
  #inFlight = { requests: 0 }
  readonly #closeSessions: (() => void) | undefined
  #isDraining = false
  /** Requests have outlasted `finish`, so not every connection will close by itself. */
  #hasOverstayers = false
  #arrivals: Arrival[] = []

  constructor(
    private readonly handler: http.RequestListener,
    private readonly services: ServerServices,
    tls: TlsOptions | undefined,
  ) {
    const { connections } = services
    const config = services.config.server
    const lines = new WeakMap<Socket, Line>()
    const onRequest: RequestListener = (request, response, http2) => {
      const socket = http2?.socket ?? request.socket
      const inFlight = this.#inFlight
      const line = lines.get(socket)
      if (!line || socket.destroyed) return void socket.destroy()
      const work = beginWork(request, response, line.work, http2?.cancel ?? line.destroy)
      line.requests++
      line.latest = work
      const arrival = { request, response, isClosed: false }
      inFlight.requests++
      response.on('close', () => {
        if (arrival.isClosed) return
        arrival.isClosed = true
        inFlight.requests--
        line.requests--
        line.lastMs = performance.now()
        if (line.latest === work) line.latest = undefined
        work.interrupt()
        work.release()
      })
      if (!response.socket) closeWithSocket(response, request.socket)
      work.setArrived(arrivedBytesOf(request, !response.socket))
      if (this.#isDraining) response.shouldKeepAlive = false
      if (this.#arrivals.push(arrival) === 1) setImmediate(() => this.#handleArrivals())
    }
    const options = {
      // An upload may take hours. Only a peer that makes no progress is dropped.
      requestTimeout: 0,
      headersTimeout: config.stall_timeout,
      connectionsCheckingInterval: Math.min(config.stall_timeout, 10_000),
      keepAliveTimeout: config.keep_alive_timeout,
      highWaterMark: SOCKET_BUFFER_BYTES,
    }
    const ALPNProtocols = config.http2 ? ['h2', 'http/1.1'] : ['http/1.1']
    const handshakeTimeout = config.stall_timeout
    this.#server = tls
      ? https.createServer({ ...options, ...tls, ALPNProtocols, handshakeTimeout })
      : createServer(options)
    // Their memory is taken before there is a request to count it.
    this.#server.maxHeadersCount = MAX_HEADERS + 1
    this.#server.timeout = config.stall_timeout
    // With checkContinue handled, a client is asked for its body only when we mean to read it.
    this.#server.on('request', onRequest).on('checkContinue', onRequest)
    this.#closeSessions = config.http2
      ? addHttp2(this.#server, onRequest, config, endReporter(services, 'http2'))
      : undefined
    // Ahead of Node's own listener, which may find requests at once.
    this.#server.prependListener(tls ? 'secureConnection' : 'connection', (socket: Socket) => {
      const use = {
        requests: 0,
        lastMs: performance.now(),
        isBusy: (): boolean => line.requests > 0 || socket.writableLength > 0,
        stalledSinceMs: () => (line.requests === 1 ? line.latest?.stalledSinceMs : undefined),
        destroy: (): void => void socket.destroy(),
        latest: undefined,
      }
      const line: Line = Object.assign(use, { work: connections.track(socket, use) })
      lines.set(socket, line)
    })
    // The port is another server's. This event starts the checks of `headersTimeout`.
    this.#server.emit('listening')
  }

  accept(socket: Socket): void {
    const hasTls = this.#server instanceof https.Server
    if (!this.services.connections.admit(socket, hasTls)) return
    // As on a port of Node's own: a client may close its side before it has its response.
    socket.allowHalfOpen = !hasTls
    this.#sockets.add(socket)
    this.#server.emit('connection', socket.resume())
  }

  setTls(tls: TlsOptions): void {
    if (this.#server instanceof https.Server) this.#server.setSecureContext(tls)
  }

  /** From now on each response ends its connection, so that clients move to other replicas. */
  startDraining(): void {
    this.#isDraining = true
    this.#closeSessions?.()
  }

  /** Waits for the requests that are open now, or until `deadline`. New ones are served meanwhile. */
  async finish(deadline: AbortSignal): Promise<void> {
    const earlier = this.#inFlight
    this.#inFlight = { requests: 0 }
    await finished(earlier, deadline)
    this.#hasOverstayers = earlier.requests > 0
  }

  /** Once its port is closed: ends all connections, with the requests that `deadline` finds. */
  async close(deadline: AbortSignal): Promise<void> {
    this.#server.close()
    this.#closeSessions?.()
    await finished(this.#inFlight, deadline)
    this.#server.closeIdleConnections()
    if (!this.#hasOverstayers) await this.#sockets.untilClosed(deadline)
    await this.#sockets.destroy()
  }

  /**
   * Handles all requests of one turn of the event loop together. Each stage then runs for all of
   * them while its code is in the CPU's cache, and the responses leave in a burst that wakes a
   * client once. Under load that is half as many again as handling each when it is parsed.
   */
  #handleArrivals(): void {
    const arrivals = this.#arrivals
    this.#arrivals = []
    for (const { request, response, isClosed } of arrivals) {
      if (isClosed) continue
      // Node has dropped the further ones, and they might have mattered.
      if (request.rawHeaders.length > 2 * MAX_HEADERS) refuseHeaders(response)
      else this.handler(request, response)
    }
  }
}

function refuseHeaders(response: http.ServerResponse): void {
  response.shouldKeepAlive = false
  response.writeHead(431, { 'content-type': 'text/plain' })
  response.end(`a request has at most ${MAX_HEADERS} headers\n`)
}

/**
 * On Node 20, a pipelined response that still waits for its socket is not told when that closes.
 */
function closeWithSocket(response: http.ServerResponse, socket: Socket): void {
  const close = (): void => void response.emit('close')
  const forget = (): void => void socket.off('close', close)
  socket.setMaxListeners(0).once('close', close)
  response.once('socket', forget).once('close', forget)
}
