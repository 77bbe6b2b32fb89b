import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { z } from 'zod'
import type { Results } from '../cache/results.js'
import { isHash } from '../content/digest.js'
import { CacheError } from '../errors.js'
import { sendDownload, wantedBy } from '../routing/http/entry-io.js'
import { addEntryRoutes, sendMiss } from '../routing/http/entry-routes.js'
import type { RouteGroup } from '../routing/http/route-group.js'
import type { Services } from '../routing/services.js'
import { sendBlob } from './blob-chunks.js'

const BAD_KEY = 'the key must be 64 hex digits'

const params = z.object({ hash: z.string().regex(/^[0-9a-fA-F]{64}$/) })

function nameIn(request: FastifyRequest): string {
  const hash = (request.params as { hash: string }).hash.toLowerCase()
  if (!isHash(hash)) throw new CacheError('bad-request', BAD_KEY)
  return hash
}

async function sendResult(results: Results, request: FastifyRequest, reply: FastifyReply) {
  const hash = nameIn(request)
  const { accept = '', 'x-aria-cache-count': counts } = request.headers
  const { caller } = request
  if (counts === 'if-hit' || counts === 'never') caller.counts = counts
  const form = /\bapplication\/json\b/i.test(accept) ? 'getJson' : 'get'
  const download = await results[form](caller, hash, wantedBy(request))
  if (!download) return sendMiss(reply)
  const headers = { 'content-type': 'application/json', vary: 'Accept' }
  return sendDownload(
    reply,
    download,
    'isJson' in download && download.isJson ? headers : undefined,
  )
}

/** Bazel's HTTP caching protocol, with the JSON form of results that bazel-remote and moon use. */
function addRoutes(app: FastifyInstance, { cache }: Services) {
  const protocol = 'http'
  addEntryRoutes(app, {
    url: '/cas/:hash',
    protocol,
    kind: 'cas',
    entries: cache.blobs,
    spec: { noun: 'a blob, named by its BLAKE3 or SHA-256', params },
    nameIn,
    get: (request, reply) => sendBlob(cache, nameIn(request), request, reply),
  })
  addEntryRoutes(app, {
    url: '/ac/:hash',
    protocol,
    kind: 'ac',
    entries: cache.results,
    spec: {
      noun: "an action's result",
      params,
      conflict: 'Another result is there, and storage.ac_conflict is "reject"',
    },
    nameIn,
    get: (request, reply) => sendResult(cache.results, request, reply),
  })
}

export const bazelHttp: RouteGroup = {
  addRoutes,
  namespaced: /(?:cas|ac)\/[^/]*/,
  // A 404 would look like a miss.
  faultIn: (path) => (/\/(cas|ac)(\/|$)/.test(path) ? BAD_KEY : undefined),
}
