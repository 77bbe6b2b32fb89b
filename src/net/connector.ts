import { once } from 'node:events'
import net from 'node:net'
import { systemCode } from '../errors.js'
import { hostOf, portOf } from './addresses.js'
import type { Authorities, Identity } from './authorities.js'
import { causeOf, kindOf, NetFailure, NoConnection } from './failure.js'
import { type ProxyServer, proxyFor } from './proxies.js'
import type { NetSettings } from './settings.js'
import { httpTunnel, socksTunnel } from './tunnels.js'

export interface Dialling {
  /** It leads to the server, whatever that is called. */
  socketPath?: string
  lookup?: net.LookupFunction
  identity?: Identity
  /** What to ask for in a TLS handshake. */
  protocol?: 'http/1.1' | 'h2'
  /** The connection does not keep the process alive. */
  isInBackground?: boolean
}

/** By TCP, so that a firewall keeps an idle connection, or we learn that it has not. */
const KEEPALIVE_MS = 15_000
const UNKNOWN_AUTHORITY = /^(UNABLE_TO_(GET_ISSUER|VERIFY_LEAF)|(DEPTH_ZERO_)?SELF_SIGNED)/

/**
 * Opens every connection that leaves this process: through the proxy that the settings name, and
 * with TLS for an https: server. It throws only NoConnection.
 */
export class Connector {
  #authorities: Authorities | undefined

  constructor(readonly settings: NetSettings) {}

  /** The signal's part ends once the connection is there. */
  async connect(server: URL, signal: AbortSignal, dialling: Dialling = {}): Promise<net.Socket> {
    const { socketPath: path, lookup } = dialling
    const proxy = path ? undefined : proxyFor(server, this.settings)
    const host = hostOf(server)
    return withFailureOf(
      `${path ?? server.host}${proxy ? ` through ${proxy.name}` : ''}`,
      async () => {
        const socket = proxy
          ? await this.#tunnel(proxy, server, signal, dialling)
          : await dial(path ? { path } : { host, port: portOf(server), lookup }, signal, dialling)
        return server.protocol === 'https:' ? this.#secured(socket, host, signal, dialling) : socket
      },
    )
  }

  /** For requests that the proxy is to pass on. */
  connectToProxy(proxy: ProxyServer, signal: AbortSignal): Promise<net.Socket> {
    return withFailureOf(proxy.name, () => this.#reach(proxy, signal, {}))
  }

  async #reach(
    { url, host, port }: ProxyServer,
    signal: AbortSignal,
    dialling: Dialling,
  ): Promise<net.Socket> {
    const socket = await dial({ host, port }, signal, dialling)
    return url.protocol === 'https:' ? this.#secured(socket, host, signal, {}) : socket
  }

  async #tunnel(
    proxy: ProxyServer,
    server: URL,
    signal: AbortSignal,
    dialling: Dialling,
  ): Promise<net.Socket> {
    const socket = await this.#reach(proxy, signal, dialling)
    const open = proxy.url.protocol.startsWith('socks') ? socksTunnel : httpTunnel
    return readied(socket, signal, () => open(socket, proxy, server, dialling.lookup))
  }

  async #secured(
    plain: net.Socket,
    host: string,
    signal: AbortSignal,
    { identity, protocol = 'http/1.1' }: Dialling,
  ): Promise<net.Socket> {
    let socket = plain
    await readied(plain, signal, async () => {
      const { Authorities } = await import('./authorities.js')
      this.#authorities ??= new Authorities(this.settings)
      const { context, problems } = this.#authorities.trustFor(identity)
      if (plain.destroyed) throw new NetFailure('passing', 'it hung up before the TLS handshake')
      socket = process.getBuiltinModule('node:tls').connect({
        socket: plain,
        host,
        servername: net.isIP(host) ? '' : host,
        secureContext: context,
        ALPNProtocols: [protocol],
        rejectUnauthorized: !this.settings.trustsAnyone,
      })
      await readied(socket, signal, () => once(socket, 'secureConnect')).catch((cause) => {
        throw explained(cause, identity?.ca ? undefined : problems)
      })
    })
    return socket
  }
}

function dial(
  address: net.NetConnectOpts,
  signal: AbortSignal,
  { isInBackground }: Dialling,
): Promise<net.Socket> {
  const socket = net.connect(address).setNoDelay().setKeepAlive(true, KEEPALIVE_MS)
  if (isInBackground) socket.unref()
  return readied(socket, signal, () => once(socket, 'connect'))
}

/** The socket, after a step of its set-up. It is closed if that fails, or the signal comes first. */
function readied(
  socket: net.Socket,
  signal: AbortSignal,
  step: () => Promise<unknown>,
): Promise<net.Socket> {
  return new Promise((resolve, reject) => {
    const fail = (error: unknown): void => {
      socket.destroy()
      reject(error)
    }
    const onAbort = (): void => fail(signal.reason)
    socket.on('error', () => {}) // Whoever uses it next hears of that.
    if (signal.aborted) return onAbort()
    signal.addEventListener('abort', onAbort)
    step()
      .finally(() => signal.removeEventListener('abort', onAbort))
      .then(() => resolve(socket), fail)
  })
}

async function withFailureOf(whom: string, open: () => Promise<net.Socket>): Promise<net.Socket> {
  try {
    return await open()
  } catch (cause) {
    throw new NoConnection(kindOf(cause), `cannot connect to ${whom}: ${causeOf(cause)}`, { cause })
  }
}

/** Says what to do about a handshake's failure. `problems` are those of the authorities' files. */
function explained(cause: unknown, problems: string[] | undefined): unknown {
  const code = String(systemCode(cause))
  if (/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/.test(code))
    return new NetFailure('lasting', 'it does not speak TLS on that port', { cause })
  if (!problems || !UNKNOWN_AUTHORITY.test(code)) return cause
  const advice = problems[0] ?? "Add its authority to the system's, or name it in SSL_CERT_FILE"
  // Node may go on with advice of its own.
  const [said] = causeOf(cause).split(';')
  const message = `its certificate is from an unknown authority (${said}). ${advice}`
  return new NetFailure('lasting', message, { cause })
}
