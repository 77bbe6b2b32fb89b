import { setMaxListeners } from 'node:events'
import net from 'node:net'
import tls from 'node:tls'
import { Server, ServerCredentials } from '@grpc/grpc-js'
import { type Address, formatAddress } from '../../config/address.js'
import { bind } from '../bind.js'
import { closedOrGraceOver, finished } from '../in-flight.js'
import type { Services } from '../services.js'
import { CallAccess } from './access.js'
import { actionCacheMethods } from './action-cache.js'
import { byteStreamMethods } from './bytestream.js'
import { capabilityMethods } from './capabilities.js'
import { casMethods } from './cas.js'
import { addMethod } from './dispatch.js'
import { healthMethods } from './health.js'

const MIB = 1024 * 1024
/** The largest AC value, with room for the request around it. */
const MAX_MESSAGE_BYTES = 17 * MIB
const KEEP_ALIVE_MS = 60_000

/** The gRPC port. We accept its connections ourselves, so that it binds and reloads like HTTP's. */
export class GrpcListener {
  readonly #grpc: Server
  readonly #server: net.Server
  readonly #sockets = new Set<net.Socket>()
  readonly #inFlight = { requests: 0 }
  readonly #draining = new AbortController()

  constructor(
    private readonly address: Address,
    services: Services,
    tlsOptions: tls.TlsOptions | undefined,
  ) {
    const stallMs = services.config.server.stall_timeout
    setMaxListeners(0, this.#draining.signal)
    const methods = [
      ...[capabilityMethods, actionCacheMethods, casMethods, byteStreamMethods].flatMap((of) =>
        of(services),
      ),
      ...healthMethods(this.#draining.signal),
    ]
    const access = new CallAccess(methods, services)
    this.#grpc = new Server({
      interceptors: [access.interceptor],
      'grpc.enable_channelz': 0,
      'grpc.max_receive_message_length': MAX_MESSAGE_BYTES,
      'grpc.max_concurrent_streams': 512,
      'grpc-node.flow_control_window': MIB / 2,
    })
    for (const method of methods) addMethod(this.#grpc, method, services, access, this.#inFlight)

    const injector = this.#grpc.createConnectionInjector(ServerCredentials.createInsecure())
    const accept = (socket: net.Socket): void => {
      this.#sockets.add(socket.on('close', () => this.#sockets.delete(socket)))
      injector.injectConnection(socket)
    }
    // TCP finds a peer that has vanished. On a missed ping the library would free buffers that a
    // blocked socket still points into, and the peer could later read what had come to be there.
    const options = { noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS }
    this.#server = tlsOptions
      ? tls.createServer(
          { ...options, ...tlsOptions, ALPNProtocols: ['h2'], handshakeTimeout: stallMs },
          accept,
        )
      : net.createServer(options, accept)
  }

  /** Resolves to the URL that it serves, or to `unix:PATH`. */
  async listen(): Promise<string> {
    const address = await bind(this.#server, this.address, 'grpc.listen')
    const scheme = this.#server instanceof tls.Server ? 'grpcs' : 'grpc'
    return 'path' in address ? formatAddress(address) : `${scheme}://${formatAddress(address)}`
  }

  setTls(tlsOptions: tls.TlsOptions): void {
    if (this.#server instanceof tls.Server) this.#server.setSecureContext(tlsOptions)
  }

  startDraining(): void {
    this.#draining.abort()
  }

  /** Waits for calls in flight, or until `deadline` cuts them. */
  async close(deadline: AbortSignal): Promise<void> {
    const closed = new Promise((resolve) => this.#server.close(resolve))
    // On Node 24 its callback comes at once, whatever is in flight, so we count the calls
    // ourselves.
    this.#grpc.tryShutdown(() => {})
    await finished(this.#inFlight, deadline)
    await closedOrGraceOver(closed, deadline)
    for (const socket of this.#sockets) socket.destroy()
    this.#grpc.forceShutdown()
  }
}
