import type http from 'node:http'
import https from 'node:https'
import type { Socket } from 'node:net'
import type { TlsOptions } from 'node:tls'
import type { Use } from '../connection-budget.js'
import { endReporter } from '../connection-limits.js'
import { finished, type InFlight } from '../in-flight.js'
import { OpenSockets } from '../open-sockets.js'
import { SOCKET_BUFFER_BYTES } from '../port.js'
import type { ServerServices } from '../server-services.js'
import { addHttp2, type RequestListener } from './http2.js'
import { createServer } from './node-http.js'

interface Arrival {
  request: http.IncomingMessage
  response: http.ServerResponse
  isClosed: boolean
}

/** A worker's HTTP connections: their timeouts, and an orderly end. */
export class Listener {
  readonly #server: http.Server
  readonly #sockets = new OpenSockets()
  /** Requests in flight. `close` starts a new count, to tell earlier requests from later ones. */
  #inFlight = { requests: 0 }
  readonly #closeSessions: (() => void) | undefined
  #isDraining = false
  #arrivals: Arrival[] = []

  constructor(
    private readonly handler: http.RequestListener,
    private readonly services: ServerServices,
    tls: TlsOptions | undefined,
  ) {
    const { connections } = services
    const config = services.config.server
    const uses = new WeakMap<Socket, Use & InFlight>()
    const onRequest: RequestListener = (request, response, socket = request.socket) => {
      const inFlight = this.#inFlight
      const use = uses.get(socket)
      if (use) use.requests++
      const arrival = { request, response, isClosed: false }
      inFlight.requests++
      response.on('close', () => {
        if (arrival.isClosed) return
        arrival.isClosed = true
        inFlight.requests--
        if (!use) return
        use.requests--
        use.lastMs = performance.now()
      })
      if (!response.socket) closeWithSocket(response, request.socket)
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
    this.#server.timeout = config.stall_timeout
    // With checkContinue handled, a client is asked for its body only when we mean to read it.
    this.#server.on('request', onRequest).on('checkContinue', onRequest)
    this.#closeSessions = config.http2
      ? addHttp2(this.#server, onRequest, config, endReporter(services, 'http2'))
      : undefined
    this.#server.on(tls ? 'secureConnection' : 'connection', (socket: Socket) => {
      const isBusy = (): boolean => use.requests > 0 || socket.writableLength > 0
      const use = { requests: 0, lastMs: performance.now(), isBusy }
      uses.set(socket, use)
      connections.track(socket, use)
    })
    // The port is another server's. This event starts the checks of `headersTimeout`.
    this.#server.emit('listening')
  }

  accept(socket: Socket): void {
    // As on a port of Node's own: a client may close its side before it has its response.
    socket.allowHalfOpen = !(this.#server instanceof https.Server)
    this.#sockets.add(socket)
    this.#server.emit('connection', socket.resume())
    this.services.connections.admit(socket)
  }

  setTls(tls: TlsOptions): void {
    if (this.#server instanceof https.Server) this.#server.setSecureContext(tls)
  }

  /** From now on each response ends its connection, so that clients move to other replicas. */
  startDraining(): void {
    this.#isDraining = true
    this.#closeSessions?.()
  }

  /** Waits for requests in flight, or until `deadline` cuts them. Probes are answered meanwhile. */
  async close(deadline: AbortSignal, closePort?: () => Promise<void>): Promise<void> {
    const earlier = this.#inFlight
    this.#inFlight = { requests: 0 }
    await finished(earlier, deadline)
    await closePort?.()
    this.#server.close()
    this.#closeSessions?.()
    await finished(this.#inFlight, deadline)
    this.#server.closeIdleConnections()
    await this.#sockets.untilClosed(deadline)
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
      if (!isClosed) this.handler(request, response)
    }
  }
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
