import type net from 'node:net'
import { setTimeout } from 'node:timers/promises'
import tls from 'node:tls'
import type { Identity } from '../../auth/identity.js'
import type { GrpcProtocol } from '../../routing/grpc/protocol.js'
import type { Use } from '../connection-budget.js'
import { endReporter, peerOf, reportFailedHandshake } from '../connection-limits.js'
import { Connection } from '../http2/connection.js'
import { finished } from '../in-flight.js'
import { OpenSockets } from '../open-sockets.js'
import type { ServerServices } from '../server-services.js'
import { dispatcher } from './dispatch.js'
import { healthProtocol } from './health.js'

const KEEP_ALIVE_MS = 60_000

/** A worker's gRPC connections, and an orderly end. */
export class GrpcListener {
  readonly #tls: tls.Server | undefined
  readonly #serve: (socket: net.Socket) => void
  readonly #connections = new Set<Connection>()
  readonly #sockets = new OpenSockets()
  readonly #inFlight = { requests: 0 }
  readonly #draining = new AbortController()
  #isClosing = false

  constructor(
    protocols: readonly GrpcProtocol[],
    private readonly services: ServerServices,
    tlsOptions: tls.TlsOptions | undefined,
    owner?: Identity,
  ) {
    const stallMs = services.config.server.stall_timeout
    const health = healthProtocol(protocols, this.#draining.signal)
    const dispatch = dispatcher([...protocols, health], services, this.#inFlight, owner)
    const reportEnd = endReporter(services, 'grpc')
    this.#serve = (socket) => {
      const peer = peerOf(socket)
      const use: Use = {
        isBusy: () => connection.isBusy,
        lastMs: performance.now(),
        stalledSinceMs: () => connection.writer.writingSinceMs,
        end: (cause) => connection.abort('overload', cause),
      }
      const line = { socket, work: services.connections.track(socket, use) }
      const connection: Connection = new Connection(socket, {
        stallMs,
        work: line.work,
        isTight: () => services.cache.memory.isTight,
        serve(stream) {
          use.lastMs = performance.now()
          return dispatch(stream, line)
        },
        onEnd: (reason, cause) => reportEnd(peer, reason, cause),
      })
      this.#connections.add(connection)
      socket.on('close', () => this.#connections.delete(connection))
      if (this.#isClosing) connection.drain()
    }
    this.#tls =
      tlsOptions &&
      tls.createServer(
        { ...tlsOptions, ALPNProtocols: ['h2'], handshakeTimeout: stallMs },
        this.#serve,
      )
    this.#tls?.on('tlsClientError', (error, socket) =>
      reportFailedHandshake(reportEnd, error, socket),
    )
  }

  accept(socket: net.Socket): void {
    if (!this.services.connections.admit(socket, this.#tls !== undefined)) return
    // TCP finds a peer that has vanished while it had no call.
    this.#sockets.add(socket.setKeepAlive(true, KEEP_ALIVE_MS).resume())
    if (this.#tls) this.#tls.emit('connection', socket)
    else this.#serve(socket)
  }

  setTls(tlsOptions: tls.TlsOptions): void {
    this.#tls?.setSecureContext(tlsOptions)
  }

  startDraining(): void {
    this.#draining.abort()
  }

  /**
   * Waits for the calls that are open now, or until `deadline`. Their clients make further calls on
   * new connections, which are served meanwhile.
   */
  async finish(deadline: AbortSignal): Promise<void> {
    const connections = [...this.#connections]
    for (const connection of connections) connection.drain()
    // A call's last bytes may wait for a slow client well after its handler is done.
    const isBusy = (one: Connection): boolean => this.#connections.has(one) && one.isBusy
    while (!deadline.aborted && connections.some(isBusy)) await setTimeout(10)
    for (const one of connections.filter(isBusy)) one.abort('shutdown', 'the server has stopped')
  }

  /** Once its port is closed: ends all connections, with the calls that `deadline` finds. */
  async close(deadline: AbortSignal): Promise<void> {
    this.#isClosing = true
    await this.finish(deadline)
    await this.#sockets.untilClosed(deadline)
    await finished(this.#inFlight, deadline)
    await this.#sockets.destroy()
  }
}
