import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http'
import type { FastifyReply } from 'fastify'
import { within } from '../../concurrency/patience.js'
import { expectsContinue } from './request-body.js'

/** A body up to this size is read to its end first, so that the connection can be used again. */
const SHORT_BODY_BYTES = 1024 * 1024
const SHORT_BODY_WAIT_MS = 250
/** How long the rest of a refused body is discarded, for a client that reads only after sending. */
const LINGER_MS = 30_000

/** Answers a request whose body may still be arriving, in a way that the client really receives. */
export async function answer(
  reply: FastifyReply,
  status: number,
  headers: OutgoingHttpHeaders,
  text: string | Buffer,
): Promise<void> {
  const request = reply.request.raw
  const response: ServerResponse = reply.hijack().raw
  const isWithheld = expectsContinue(request) && !reply.request.upload?.wasAskedFor
  reply.request.upload?.abandon()
  request.resume()

  const isShort = Number(request.headers['content-length'] ?? 0) <= SHORT_BODY_BYTES
  const isRead =
    !hasBody(request) || (!isWithheld && (await ended(request, isShort ? SHORT_BODY_WAIT_MS : 0)))
  const body = request.method === 'HEAD' ? '' : text
  headers['content-length'] = Buffer.byteLength(text)
  request.work.cover(text.length)
  request.work.stalledSinceMs = performance.now()
  if (isRead) return void response.writeHead(status, headers).end(body)

  // Closing a socket with unread data resets it, and the reset can overtake the answer. So the
  // whole answer goes out now, and the response ends only when the client has stopped sending.
  if (request.httpVersionMajor === 1) headers.connection = 'close'
  response.writeHead(status, headers).write(body)
  if (request.httpVersionMajor === 1) await ended(request, LINGER_MS)
  response.end()
}

function hasBody({ headers, httpVersionMajor, method }: IncomingMessage): boolean {
  if (httpVersionMajor > 1) return method !== 'GET' && method !== 'HEAD' && method !== 'DELETE'
  return headers['transfer-encoding'] !== undefined || Number(headers['content-length'] ?? 0) > 0
}

/** Resolves to whether the body ended, or the client left, within the time. */
async function ended(request: IncomingMessage, withinMs: number): Promise<boolean> {
  if (request.readableEnded || request.destroyed) return true
  const end = new Promise((resolve) => request.once('end', resolve).once('close', resolve))
  return (await within(withinMs, end, () => false)) !== false
}
