/** Has a proxy turn a connection to it into one to a server. */
import dns from 'node:dns'
import { once } from 'node:events'
import type { LookupFunction, Socket } from 'node:net'
import { unescape as percentDecoded } from 'node:querystring'
import { setImmediate } from 'node:timers/promises'
import { basicAuth, hostOf, portOf } from './addresses.js'
import { isPassingStatus, NetFailure } from './failure.js'
import type { ProxyServer } from './proxies.js'

/** The proxy may still pass on a plain request: most allow CONNECT only to port 443. */
export class TunnelDeclined extends NetFailure {}

export function proxyHeaders({ url }: ProxyServer): Record<string, string> {
  const credential = basicAuth(url)
  return credential ? { 'proxy-authorization': credential } : {}
}

export function wantsPassword({ url }: ProxyServer): NetFailure {
  const cause = basicAuth(url) ? 'it refuses the user and password' : 'it wants a user and password'
  return new NetFailure('lasting', `it answered 407: ${cause}`)
}

export async function httpTunnel(socket: Socket, proxy: ProxyServer, server: URL): Promise<void> {
  const target = `${server.hostname}:${portOf(server)}`
  const request = process.getBuiltinModule('node:http').request({
    method: 'CONNECT',
    path: target,
    headers: { host: target, connection: 'keep-alive', ...proxyHeaders(proxy) },
    createConnection: () => socket,
  })
  const [{ statusCode: status }, , early] = await once(request.end(), 'connect').catch((cause) => {
    throw new TunnelDeclined('passing', 'it did not answer CONNECT', { cause })
  })
  if (status >= 200 && status < 300) return socket.unshift(early)
  if (status === 407) throw wantsPassword(proxy)
  const message = `it answered ${status} to CONNECT`
  throw isPassingStatus(status)
    ? new NetFailure('passing', message)
    : new TunnelDeclined('lasting', message)
}

export async function socksTunnel(
  socket: Socket,
  { url, host, port }: ProxyServer,
  server: URL,
  lookup: LookupFunction = dns.lookup,
): Promise<void> {
  const { SocksClient } = await import('socks')
  const type = url.protocol.startsWith('socks5') ? 5 : 4
  const addressOf = (name: string): Promise<string> =>
    new Promise((resolve, reject) =>
      lookup(name, { family: type === 4 ? 4 : 0 }, (error, address) =>
        error ? reject(error) : resolve(String(address)),
      ),
    )
  // With socks5h and socks4a, the proxy looks the name up.
  const target = /[ah]:$/.test(url.protocol) ? hostOf(server) : await addressOf(hostOf(server))
  const [userId, password] = [url.username, url.password].map((part) => percentDecoded(part))
  await SocksClient.createConnection({
    command: 'connect',
    existing_socket: socket,
    proxy: { host, port, type, userId, password },
    destination: { host: target, port: portOf(server) },
  }).catch(({ message }: Error) => {
    // Its own error has the password in a field.
    throw new NetFailure('passing', message)
  })
  // A gRPC server speaks first. What came with the proxy's reply is emitted a turn later, when
  // HTTP/2 would no longer listen.
  const early: Buffer[] = []
  const keep = (chunk: Buffer): void => void early.push(chunk)
  socket.on('data', keep)
  await setImmediate()
  socket.off('data', keep)
  if (early.length > 0) socket.pause().unshift(Buffer.concat(early))
}
