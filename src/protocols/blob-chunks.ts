/** Spliced blobs, for an aria-cache that has this one as its upstream. */
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { z } from 'zod'
import type { Cache } from '../cache/cache.js'
import { abandon } from '../content/pieces.js'
import { CacheError, isCacheError } from '../errors.js'
import { answer } from '../routing/http/answer.js'
import { sendDownload, uploadIn, wantedBy } from '../routing/http/entry-io.js'
import { sendMiss } from '../routing/http/entry-routes.js'
import { checked, sendJson } from '../routing/http/json-io.js'
import { cacheRoutes } from '../routing/http/route-config.js'
import type { RouteGroup } from '../routing/http/route-group.js'
import type { Services } from '../routing/services.js'
import { ChunkList, isSpliced } from '../store/chunk-list.js'
import { LIST_LIMIT, LIST_TYPE, spliceAnswer } from '../upstream/wire/chunks.js'
import { originHeaders, originOf } from '../upstream/wire/headers.js'

/** Less than a server in front waits for an answer. */
const SPLIT_PATIENCE_MS = 3000

const spliceQuery = z.object({
  hash: z.string().regex(/^[0-9a-f]{64}$/, 'must be 64 lower-case hex digits'),
})

/** Answers a GET of a blob. A spliced one goes as its list, to a client that accepts that. */
export async function sendBlob(
  { blobs, chunks }: Cache,
  hash: string,
  request: FastifyRequest,
  reply: FastifyReply,
): Promise<void> {
  const { caller, headers } = request
  let download = await blobs.get(caller, hash, wantedBy(request))
  if (download && isSpliced(download.info) && headers.accept?.includes(LIST_TYPE)) {
    abandon(download.body)
    const list = await chunks.split(caller, hash, SPLIT_PATIENCE_MS)
    if (list) {
      request.sentBytes = list.bytes.length
      caller.work.cover(list.bytes.length)
      const own = { 'content-type': LIST_TYPE, 'cache-control': 'no-store' }
      return answer(reply, 200, { ...originHeaders(originOf(download.info)), ...own }, list.bytes)
    }
    download = await blobs.get({ ...caller, counts: 'never' }, hash, wantedBy(request))
  }
  return download ? sendDownload(reply, download) : sendMiss(reply)
}

function listIn(body: Buffer): ChunkList {
  try {
    return new ChunkList(Buffer.from(body))
  } catch (error) {
    throw isCacheError(error, 'corrupt') ? new CacheError('bad-request', error.message) : error
  }
}

function addRoutes(app: FastifyInstance, { cache: { chunks, transfers } }: Services) {
  const route = cacheRoutes('http', 'cas')('splice', 'write-blobs', {
    summary: 'Store a blob as the list of its chunks',
    query: spliceQuery,
    body: 'bytes',
    answers: { 200: { means: 'It is not stored if a chunk is missing', json: spliceAnswer } },
  })
  app.post('/v1/blobs/splice', route, async (request, reply) => {
    const { caller, query } = request
    const { hash } = checked(spliceQuery, query)
    const upload = uploadIn(request, reply)
    const list = await transfers.receiveWhole(caller.work, upload, LIST_LIMIT, async (body) =>
      listIn(body),
    )
    try {
      await chunks.splice(caller, {
        blob: { hash, sizeBytes: list.blobBytes },
        chunks: list.slice(),
      })
    } catch (error) {
      // A 404 is what a server without this route answers.
      if (isCacheError(error, 'not-found')) return sendJson(reply, { isStored: false })
      throw error
    }
    return sendJson(reply, { isStored: true })
  })
}

export const blobChunks: RouteGroup = { addRoutes, namespaced: /v1\/blobs\/splice/ }
