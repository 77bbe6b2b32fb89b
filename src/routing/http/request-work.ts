import type { IncomingMessage } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'
import type { Work } from '../../concurrency/sharing/work.js'

declare module 'http' {
  interface IncomingMessage {
    /** Holds the request's memory. The listener sets both before any route sees it. */
    work: Work
    connectionWork: Work
    /** For a transport whose window follows the reader. Called with the length of each chunk. */
    onBodyTaken?: (bytes: number) => void
  }
}

/** A stream's usual window. What a wider one adds is counted for the connection. */
export const HTTP2_WINDOW_BYTES = 256 * 1024
/** One read of the socket, or a stream's window. */
const UNREAD_BYTES = { http1: 64 * 1024, http2: HTTP2_WINDOW_BYTES }

/** How much of a request's body Node may take in while nobody reads it. */
export function unreadBytesOf(request: IncomingMessage): number {
  return Math.min(
    bodyBytesOf(request),
    UNREAD_BYTES[request.httpVersionMajor > 1 ? 'http2' : 'http1'],
  )
}

/** Infinity for a body of unstated length. */
export function bodyBytesOf(request: IncomingMessage): number {
  const { headers } = request
  const mayHaveBody =
    request.httpVersionMajor > 1
      ? !(request as unknown as Http2ServerRequest).stream.endAfterHeaders
      : headers['transfer-encoding'] !== undefined
  return Number(headers['content-length'] ?? (mayHaveBody ? Infinity : 0)) || 0
}
