import type http from 'node:http'
import http2 from 'node:http2'
import type { Socket } from 'node:net'
import { TLSSocket, Server as TlsServer } from 'node:tls'
import type { Config } from '../../config/schema.js'
import { bodyBytesOf, HTTP2_WINDOW_BYTES } from '../../routing/http/request-work.js'
import type { EndReporter } from '../connection-limits.js'
import { HTTP2_OPTIONS, Http2Connection } from './http2-connection.js'

/** `http2` has the real socket, for which the request's own is only a stand-in. */
export type RequestListener = (
  request: http.IncomingMessage,
  response: http.ServerResponse,
  http2?: { socket: Socket; cancel(): void },
) => void

const PREFACE = 'PRI * HTTP/2.0'

/**
 * Serves HTTP/2 on the port of an HTTP/1.1 server: by ALPN under TLS, and otherwise to clients that
 * open with its preface. Returns the function that asks every session to finish.
 */
export function addHttp2(
  server: http.Server,
  onRequest: RequestListener,
  config: Config['server'],
  report: EndReporter,
): () => void {
  const connections = new Map<http2.Http2Session | undefined, Http2Connection>()
  const server2 = http2.createServer(HTTP2_OPTIONS)
  const handle = (request: http2.Http2ServerRequest, response: http2.Http2ServerResponse): void => {
    const connection = connections.get(request.stream.session)
    if (!connection?.watch(request, response)) return
    // The compatibility API has all that the routes use of HTTP/1.1's classes.
    const incoming = request as unknown as http.IncomingMessage
    onRequest(incoming, response as unknown as http.ServerResponse, {
      socket: connection.socket,
      cancel: () => connection.cancel(request.stream),
    })
    const bodyBytes = bodyBytesOf(incoming)
    // The request has its work by now, unless its connection has ended.
    if (bodyBytes > HTTP2_WINDOW_BYTES && !connection.socket.destroyed) {
      incoming.onBodyTaken = connection.windows.add(request.stream, bodyBytes, incoming.work)
    }
  }
  server2.on('request', handle).on('checkContinue', handle)
  const serveHttp2 = (socket: Socket): void => {
    const connection = new Http2Connection(server2, socket, config, report)
    const { session } = connection
    connections.set(session, connection)
    session.on('close', () => connections.delete(session))
  }

  const event = server instanceof TlsServer ? 'secureConnection' : 'connection'
  const [serveHttp1] = server.listeners(event)
  server.removeAllListeners(event).on(event, async (socket: Socket) => {
    const isHttp2 =
      socket instanceof TLSSocket
        ? socket.alpnProtocol === 'h2'
        : await opensWithPreface(socket, config.stall_timeout)
    if (socket.destroyed) return
    if (isHttp2) {
      serveHttp2(socket)
    } else {
      serveHttp1?.call(server, socket)
      socket.resume()
    }
  })
  return () => {
    for (const one of connections.values()) one.close('shutdown', 'the server is stopping')
  }
}

/** Looks at a connection's first bytes and puts them back. */
function opensWithPreface(socket: Socket, timeoutMs: number): Promise<boolean> {
  return new Promise((resolve) => {
    let start = Buffer.alloc(0)
    const drop = (): void => void socket.destroy()
    const onData = (chunk: Buffer): void => {
      start = Buffer.concat([start, chunk])
      const text = start.toString('latin1', 0, PREFACE.length)
      if (text !== PREFACE && PREFACE.startsWith(text)) return
      socket.setTimeout(0).off('timeout', drop).off('end', drop).off('data', onData).pause()
      socket.unshift(start)
      resolve(text === PREFACE)
    }
    socket.setTimeout(timeoutMs).on('timeout', drop).on('end', drop).on('error', drop)
    socket.on('data', onData).on('close', () => resolve(false))
  })
}
