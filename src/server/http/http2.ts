import type http from 'node:http'
import http2 from 'node:http2'
import type { Socket } from 'node:net'
import { TLSSocket, Server as TlsServer } from 'node:tls'
import type { Config } from '../../config/schema.js'

const PREFACE = 'PRI * HTTP/2.0'
const MIB = 1024 * 1024
/** A connection that cannot take a reset within this time is stalled as a whole. */
const RESET_WAIT_MS = 10_000

/**
 * Serves HTTP/2 on the port of an HTTP/1.1 server: by ALPN under TLS, and otherwise to clients that
 * open with its preface. Returns the function that asks every session to finish.
 */
export function addHttp2(
  server: http.Server,
  onRequest: http.RequestListener,
  config: Config['server'],
): () => void {
  const sockets = new Map<http2.Http2Session, Socket>()
  const server2 = http2.createServer({
    maxSessionMemory: 128,
    settings: { maxConcurrentStreams: 256, initialWindowSize: MIB / 4 },
  })
  const handle = (request: http2.Http2ServerRequest, response: http2.Http2ServerResponse): void => {
    const { stream } = request
    ensureEnd(stream, stream.session && sockets.get(stream.session), config.stall_timeout)
    // The compatibility API has all that the routes use of HTTP/1.1's classes.
    onRequest(
      request as unknown as http.IncomingMessage,
      response as unknown as http.ServerResponse,
    )
  }
  server2.on('request', handle).on('checkContinue', handle)
  const serveHttp2 = (socket: Socket): void => {
    socket.allowHalfOpen = false
    server2.once('session', (session) => {
      sockets.set(session, socket)
      session.setLocalWindowSize(4 * MIB)
      session.setTimeout(config.keep_alive_timeout, () => session.close())
      session.on('close', () => sockets.delete(session))
    })
    server2.emit('connection', socket)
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
    for (const session of sockets.keys()) session.close()
  }
}

/** Closes a stream that stalls, or that the client cancels. */
function ensureEnd(stream: http2.Http2Stream, socket: Socket | undefined, stallMs: number): void {
  let hasStalled = false
  stream.setTimeout(stallMs, () => {
    // `destroy` would let go of buffers that a blocked socket still points into, and the peer could
    // later read whatever had come to be there. A reset waits for the socket.
    hasStalled = true
    const timer = setTimeout(() => socket?.destroy(), Math.min(stallMs, RESET_WAIT_MS))
    stream.once('close', () => clearTimeout(timer)).close(http2.constants.NGHTTP2_CANCEL)
  })
  // After a reset without an error code, Node waits forever for unsent data to leave.
  const destroyIfReset = (): void => {
    if (!hasStalled && stream.closed && !stream.writableFinished) stream.destroy()
  }
  stream.once('aborted', destroyIfReset).once('end', destroyIfReset)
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
