import type { IncomingMessage } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'
import type { Work } from '../../concurrency/sharing/work.js'

declare module 'http' {
  interface IncomingMessage {
    /** Holds the request's memory. The listener sets both before any route sees it. */
    work: Work
    connectionWork: Work
  }
}

/** One read of the socket, or a stream's window. */
const UNREAD_BYTES = { http1: 64 * 1024, http2: 256 * 1024 }

/** How much of a request's body Node may take in while nobody reads it. */
export function unreadBytesOf(request: IncomingMessage): number {
  const { headers } = request
  const isHttp2 = request.httpVersionMajor > 1
  const mayHaveBody = isHttp2
    ? !(request as unknown as Http2ServerRequest).stream.endAfterHeaders
    : headers['transfer-encoding'] !== undefined
  const bodyBytes = Number(headers['content-length'] ?? (mayHaveBody ? Infinity : 0))
  return Math.min(bodyBytes || 0, UNREAD_BYTES[isHttp2 ? 'http2' : 'http1'])
}
