import type { FastifyInstance } from 'fastify'
import { z } from 'zod'
import { wholeBody } from '../cache/download.js'
import { inParallel } from '../concurrency/semaphore.js'
import type { Digest } from '../content/digest.js'
import { rawFrame } from '../content/raw-frame.js'
import { answer } from '../routing/http/answer.js'
import { checked, jsonIn, sendJson } from '../routing/http/json-io.js'
import { cacheRoutes } from '../routing/http/route-config.js'
import type { RouteGroup } from '../routing/http/route-group.js'
import type { Services } from '../routing/services.js'
import type { EntryInfo } from '../store/entries.js'
import {
  BATCH_BLOBS,
  BATCH_BYTES,
  batchOrigins,
  encodeBatch,
  encodeOrigins,
} from '../upstream/wire/batches.js'
import { VIA } from '../upstream/wire/headers.js'

const LANES = 32

const hash = z.string().regex(/^[0-9a-f]{64}$/, 'must be 64 lower-case hex digits')
const sizesQuery = z.object({ hashes: z.array(hash).max(BATCH_BLOBS) })
const readQuery = z.object({
  digests: z
    .array(z.object({ hash, sizeBytes: z.int().min(0) }))
    .max(BATCH_BLOBS)
    .refine(
      (digests) => digests.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0) <= BATCH_BYTES,
      `must have at most ${BATCH_BYTES} bytes together`,
    ),
})

const sizesAnswer = z.object({
  sizes: z.array(z.number().nullable()),
  origins: batchOrigins.optional().describe('For a server in front of this one'),
})

/** Many blobs in one round trip, for an aria-cache that has this one as its upstream. */
function addRoutes(app: FastifyInstance, { cache: { blobs, readerShare } }: Services) {
  const route = cacheRoutes('http', 'cas')

  const sizesRoute = route('batch_sizes', 'read', {
    summary: 'Look up many blobs',
    body: sizesQuery,
    answers: { 200: { means: 'Null for a missing one', json: sizesAnswer } },
  })
  app.post('/v1/blobs/sizes', sizesRoute, async (request, reply) => {
    const { hashes } = checked(sizesQuery, await jsonIn(request, reply))
    const infos = await blobs.describe(request.caller, hashes)
    const sizes = infos.map((info) => info?.logicalBytes ?? null)
    return sendJson(reply, { sizes, origins: request.headers[VIA] && encodeOrigins(infos) })
  })

  const means =
    'Each as zstd, after its length in four bytes, big-endian. That is 0 for a missing one'
  const readRoute = route('batch_read', 'read', {
    summary: 'Fetch many small blobs',
    body: readQuery,
    answers: { 200: { means } },
  })
  app.post('/v1/blobs/read', readRoute, async (request, reply) => {
    const { caller } = request
    const { digests } = checked(readQuery, await jsonIn(request, reply))
    const bytes = digests.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0)
    await caller.work.take(2 * bytes)
    // Only those of the stated size are read, which bounds the answer.
    const absent = await blobs.missing(caller, digests)
    const missing = new Set((await readerShare?.lacking(caller, absent)) ?? absent)
    const infos = new Map<Digest, EntryInfo | undefined>()
    const read = async (digest: Digest): Promise<Buffer | undefined> => {
      if (missing.has(digest)) return undefined
      const download = await blobs.get(caller, digest.hash, { acceptsZstd: true })
      infos.set(digest, download?.info)
      const body = download && (await wholeBody(download))
      return body && download?.encoding === 'identity' ? rawFrame(body) : body
    }
    const frames = await inParallel(digests, LANES, read)
    const origins = request.headers[VIA] && encodeOrigins(digests.map((one) => infos.get(one)))
    const batch = encodeBatch(frames, origins)
    request.sentBytes = batch.length
    return answer(reply, 200, { 'content-type': 'application/octet-stream' }, batch)
  })
}

export const blobBatches: RouteGroup = { addRoutes, namespaced: /v1\/blobs\/(?:sizes|read)/ }
