import type { OutgoingHttpHeaders, ServerResponse } from 'node:http'
import type { FastifyReply } from 'fastify'
import { CacheError, type ErrorCode } from '../../errors.js'
import { VIA } from '../../upstream/wire/headers.js'
import { answer } from './answer.js'
import { RangeNotSatisfiable } from './range.js'
import type { Disguise } from './route-config.js'

const STATUS: Record<ErrorCode, number> = {
  'bad-request': 400,
  'digest-mismatch': 400,
  unauthenticated: 401,
  forbidden: 403,
  'not-found': 404,
  conflict: 409,
  removed: 410,
  'too-large': 413,
  'bad-range': 416,
  'too-frequent': 429,
  corrupt: 503,
  unavailable: 503,
  'no-room': 507,
}

/** On an answer that stands in for a failure, the status that it stands for. */
const TRUE_STATUS = 'x-aria-cache-status'

export function trueStatusOf(response: ServerResponse): number {
  const { statusCode } = response
  return statusCode < 400 ? statusCode : Number(response.getHeader(TRUE_STATUS) ?? statusCode)
}

/** Answers with a status and one line of text. */
export function sendLine(
  reply: FastifyReply,
  status: number,
  line: string,
  headers: OutgoingHttpHeaders = {},
): Promise<void> {
  const plainText = { 'content-type': 'text/plain', 'x-content-type-options': 'nosniff' }
  return answer(reply, status, { ...plainText, ...headers }, `${line}\n`)
}

/** How a protocol's errors differ from the usual. */
export interface ErrorStyle {
  format?(error: CacheError): [contentType: string, body: string]
  challenge?: 'Basic' | 'Bearer'
}

/** The one place where an error becomes an HTTP status. An unexpected error's text is hidden. */
export function sendError(
  reply: FastifyReply,
  error: unknown,
  { format, challenge = 'Basic' }: ErrorStyle = {},
): Promise<void> {
  const known =
    error instanceof CacheError
      ? error
      : new CacheError('unavailable', 'internal error: see the log')
  const status = known === error ? STATUS[known.code] : 500
  const headers: OutgoingHttpHeaders = {}
  if (status === 401) headers['www-authenticate'] = `${challenge} realm="aria-cache"`
  if (status === 503) headers['retry-after'] = '1'
  if (status === 429) headers['retry-after'] = '60'
  if (error instanceof RangeNotSatisfiable) headers['content-range'] = `bytes */${error.totalBytes}`
  const [contentType, body] = format?.(known) ?? ['text/plain', known.message]
  const disguise = disguiseOf(reply, status)
  if (!disguise) return sendLine(reply, status, body, { ...headers, 'content-type': contentType })
  reply.raw.setHeader(TRUE_STATUS, status)
  return sendLine(reply, disguise, body, {
    'content-type': contentType,
    'cache-control': 'no-store',
  })
}

/**
 * A fault of the request keeps its status, so that it gets mended. And a server in front of this one
 * hears the truth: told of a miss, it would drop its own copy.
 */
function disguiseOf({ request }: FastifyReply, status: number): Disguise | undefined {
  const isOurs = status >= 500 || status === 413 || status === 429
  return isOurs && !request.headers[VIA]
    ? request.routeOptions.config.failsAs?.(request)
    : undefined
}
