import type { FastifyReply, FastifyRequest } from 'fastify'
import type { z } from 'zod'
import { readContent } from '../../content/upload.js'
import { CacheError } from '../../errors.js'
import { FIRST_FAULT_ONLY } from '../../runtime/first-fault.js'
import { answer } from './answer.js'
import { uploadIn } from './entry-io.js'

/** It fits one frame, so it is read as one buffer. */
const JSON_LIMIT = { bytes: 256 * 1024, description: 'the limit for JSON requests' }
/** More than the hashes that fit, and few enough to handle in one go. */
const MAX_VALUES = 16_000
/** The body, its text, and the values. */
const DECODED_FACTOR = 8

export async function jsonIn(request: FastifyRequest, reply: FastifyReply): Promise<unknown> {
  const upload = uploadIn(request, reply)
  const { work } = request.raw
  await work.take(DECODED_FACTOR * Math.min(upload.declaredBytes ?? Infinity, JSON_LIMIT.bytes))
  const body = await readContent(upload, JSON_LIMIT, undefined, work)
  const text = String(body)
  if (text.split(',', MAX_VALUES + 1).length > MAX_VALUES) {
    throw new CacheError('too-large', `a JSON request has at most ${MAX_VALUES} values`)
  }
  try {
    return JSON.parse(text)
  } catch {
    throw new CacheError('bad-request', 'the body is not JSON')
  }
}

/** A request's query or body as `schema` reads it. A refusal names the first field at fault. */
export function checked<Schema extends z.ZodType>(
  schema: Schema,
  value: unknown,
): z.output<Schema> {
  const result = schema.safeParse(value, FIRST_FAULT_ONLY)
  if (result.success) return result.data
  const [issue] = result.error.issues
  const line = [issue?.path.join('.'), issue?.message].filter(Boolean).join(': ')
  throw new CacheError('bad-request', line.replace(/\p{Cc}/gu, ' ').slice(0, 200))
}

export function sendJson(reply: FastifyReply, value: unknown): Promise<void> {
  return answer(reply, 200, { 'content-type': 'application/json' }, JSON.stringify(value))
}
