import type http from 'node:http'
import type { RouteHandlerMethod } from 'fastify'
import type { Work } from '../../concurrency/sharing/work.js'
import { unreadBytesOf } from '../../routing/http/request-work.js'

/** The objects of a request, and of each name or value among its headers. Text counts twice, since the heap has slack. */
const [REQUEST_BYTES, HEADER_BYTES] = [12 * 1024, 64]

/** One read of a socket can bring hundreds, whose garbage outweighs them. So far fewer are let in. */
const PIPELINED_BYTES = 48 * 1024

/** Gives a request its work, which lasts until the response has closed. `cut` ends it for good. */
export function beginWork(
  request: http.IncomingMessage,
  response: http.ServerResponse,
  connection: Work,
  cut: () => void,
): Work {
  const work = connection.beside()
  request.work = work
  request.connectionWork = connection
  // Until its answer has begun, its handler ends it with a 503.
  work.onGiveWay = () => {
    if (response.headersSent || !response.socket) cut()
  }
  return work
}

/** A handler may go on, and hold memory, after its client has left. The work lasts as long. */
export function holdingWork(
  handler: RouteHandlerMethod,
  reportFailure: (error: unknown) => void,
): RouteHandlerMethod {
  return function (request, reply) {
    const { work } = request.raw
    if (work.hasEnded) return handler.call(this, request, reply)
    work.retain()
    const done = (): void => {
      work.stalledSinceMs = performance.now()
      work.release()
    }
    const failed = (error: unknown): void => {
      // Fastify tells no error handler of a failure once the answer has begun.
      if (reply.sent) reportFailure(error)
      done()
    }
    let outcome: unknown
    try {
      outcome = handler.call(this, request, reply)
      return outcome
    } finally {
      if (outcome instanceof Promise) outcome.then(done, failed)
      else done()
    }
  }
}

/** The memory that a request takes before anybody has asked for its body. */
export function arrivedBytesOf(request: http.IncomingMessage, isPipelined: boolean): number {
  const { rawHeaders, url = '' } = request
  // Routing makes copies of the URL.
  let bytes = (isPipelined ? PIPELINED_BYTES : REQUEST_BYTES) + 6 * url.length
  for (const text of rawHeaders) bytes += HEADER_BYTES + 2 * text.length
  return bytes + unreadBytesOf(request)
}
