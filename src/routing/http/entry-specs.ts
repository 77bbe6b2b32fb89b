/** How the routes of one kind of entry describe themselves. */
import type { FastifyRequest } from 'fastify'
import { z } from 'zod'
import type { RouteSpec } from './route-config.js'

export interface EntrySpec extends Pick<RouteSpec, 'params' | 'query'> {
  /** Such as "a blob". */
  noun: string
  /** What makes a PUT a conflict, where anything can. */
  conflict?: string
}

const readHeaders = z.object({
  'Accept-Encoding': z.string().optional().describe('With zstd, the stored frames are sent'),
  Range: z.string().optional().describe('One range of uncompressed bytes'),
})

const writeHeaders = z.object({
  'Content-Encoding': z.enum(['identity', 'zstd', 'gzip', 'br']).optional(),
  'X-Digest-SizeBytes': z.int().min(0).optional().describe('The uncompressed length'),
})

/** For clients that fail their build on the true status of a failure. */
export interface Disguises {
  read?(request: FastifyRequest): 404 | undefined
  write?(request: FastifyRequest): 403 | undefined
}

const OR_A_FAILURE = 'or a failure, whose status is in X-Aria-Cache-Status'

export function entrySpecs({ noun, conflict, params, query }: EntrySpec, failsAs: Disguises = {}) {
  const named = { params, query }
  const miss = failsAs.read ? `A miss, ${OR_A_FAILURE}` : 'A miss'
  return {
    GET: {
      summary: `Get ${noun}`,
      ...named,
      headers: readHeaders,
      answers: {
        200: { means: 'A hit' },
        206: { means: 'The range' },
        404: miss,
        416: 'The range lies outside the entry',
      },
    },
    HEAD: {
      summary: `Look for ${noun}`,
      ...named,
      answers: { 200: 'A hit. Content-Length is the uncompressed length', 404: miss },
    },
    PUT: {
      summary: `Store ${noun}`,
      ...named,
      headers: writeHeaders,
      body: 'bytes',
      answers: {
        200: 'Stored durably',
        ...(failsAs.write && { 403: `A missing right, ${OR_A_FAILURE}` }),
        409: conflict,
        413: 'Too large',
        507: 'No room',
      },
    },
    DELETE: {
      summary: `Delete ${noun}`,
      ...named,
      answers: { 200: 'Deleted', 404: 'There was none' },
    },
  } satisfies Record<string, RouteSpec>
}
