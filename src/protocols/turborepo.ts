import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { z } from 'zod'
import { AccessRefused } from '../auth/identity.js'
import { type Attributes, attributesOf, clientAttributes } from '../cache/provenance.js'
import { CacheError } from '../errors.js'
import { sendDownload, sendHead, uploadIn, wantedBy } from '../routing/http/entry-io.js'
import { entrySpecs } from '../routing/http/entry-specs.js'
import { type ErrorStyle, sendError } from '../routing/http/error-response.js'
import { checked, jsonIn, sendJson } from '../routing/http/json-io.js'
import { namespaceOf } from '../routing/http/mount.js'
import { cacheRoutes } from '../routing/http/route-config.js'
import type { RouteGroup } from '../routing/http/route-group.js'
import type { Services } from '../routing/services.js'
import type { EntryInfo } from '../store/entries.js'
import { parseNamespace } from '../store/namespace.js'
import { checkedTaskHash, taskParams } from './task-hash.js'

const MAX_ATTRIBUTE_BYTES = 2048
/** Stored with an artifact and echoed. The tag is the signature of a signed artifact. */
const ARTIFACT_HEADERS = ['duration', 'tag', 'sha', 'dirty-hash'].map(
  (name) => `x-artifact-${name}`,
)

const teamField = z.string().optional().describe('The namespace, unless the path has one')
const query = z.object({ teamId: teamField, slug: teamField })
const artifactsQuery = z.object({ hashes: z.array(z.string()) })
const artifactEvents = z.array(z.unknown())

const asTurboError: ErrorStyle = {
  format(error) {
    // Told `forbidden`, Turborepo stops reading too, which a read-only token is there for.
    const isReadOnly = error instanceof AccessRefused && error.reason === 'scope'
    const code = isReadOnly ? 'missing_scope' : error.code.replace('-', '_')
    return ['application/json', JSON.stringify({ error: { code, message: error.message } })]
  },
}

function teamOf(request: FastifyRequest): string {
  const { teamId, slug } = request.query as Record<string, unknown>
  const team = teamId || slug || ''
  if (typeof team !== 'string') throw new CacheError('bad-request', 'name only one team')
  return parseNamespace(team)
}

/** A team is the namespace, unless the URL has one. Then the name keeps teams apart within that. */
function nameOf(request: FastifyRequest, hash: unknown): string {
  const team = namespaceOf(request) && teamOf(request)
  return team === '' ? checkedTaskHash(hash) : `${team}/${checkedTaskHash(hash)}`
}

function nameIn(request: FastifyRequest): string {
  return nameOf(request, (request.params as { hash: string }).hash)
}

function attributesIn({ headers }: FastifyRequest): Attributes {
  if (!/^\d{1,15}$/.test(String(headers['x-artifact-duration'] ?? 0))) {
    throw new CacheError('bad-request', 'x-artifact-duration must be a whole number')
  }
  const attributes = JSON.stringify(headers, ARTIFACT_HEADERS)
  if (Buffer.byteLength(attributes) > MAX_ATTRIBUTE_BYTES) {
    throw new CacheError(
      'bad-request',
      `the x-artifact headers are over ${MAX_ATTRIBUTE_BYTES} bytes`,
    )
  }
  return JSON.parse(attributes)
}

function headersOf(info: EntryInfo): Attributes {
  return clientAttributes(attributesOf(info))
}

function summaryOf(info: EntryInfo): object {
  const headers = headersOf(info)
  return {
    size: info.logicalBytes,
    taskDurationMs: Number(headers['x-artifact-duration'] ?? 0),
    tag: headers['x-artifact-tag'],
    sha: headers['x-artifact-sha'],
    dirtyHash: headers['x-artifact-dirty-hash'],
  }
}

function sendNoArtifact(reply: FastifyReply): Promise<void> {
  return sendError(reply, new CacheError('not-found', 'not in the cache'), asTurboError)
}

/** Turborepo's remote cache API. */
function addRoutes(app: FastifyInstance, services: Services) {
  const { cache, events, reportFailure } = services
  const route = cacheRoutes('turborepo', 'turbo', { defaultNamespace: teamOf })
  const specs = entrySpecs({ noun: 'a Turborepo artifact', params: taskParams, query })
  const jsonRoute = (name: string, summary: string, means: string, body?: z.ZodType) => {
    const answers = { 200: { means, type: 'application/json' } }
    return route(name, 'read', { summary, query, body, answers })
  }
  app.setErrorHandler((error, _request, reply) => {
    reportFailure(error)
    void sendError(reply, error, asTurboError)
  })

  const status = jsonRoute('status', 'Whether Turborepo may cache', 'It may')
  app.get('/v8/artifacts/status', status, (_, reply) => sendJson(reply, { status: 'enabled' }))

  app.get('/v8/artifacts/:hash', route('get', 'read', specs.GET), async (request, reply) => {
    const download = await cache.turbo.get(request.caller, nameIn(request), wantedBy(request))
    if (!download) return sendNoArtifact(reply)
    const headers = headersOf(download.info)
    events.savedTime(request.caller, Number(headers['x-artifact-duration']))
    return sendDownload(reply, download, headers)
  })

  app.head('/v8/artifacts/:hash', route('head', 'read', specs.HEAD), async (request, reply) => {
    const info = await cache.turbo.head(request.caller, nameIn(request))
    return info ? sendHead(reply, info, headersOf(info)) : sendNoArtifact(reply)
  })

  app.put('/v8/artifacts/:hash', route('put', 'write', specs.PUT), async (request, reply) => {
    const [name, attributes] = [nameIn(request), attributesIn(request)]
    await cache.turbo.put(request.caller, name, uploadIn(request, reply), attributes)
    return sendJson(reply, { urls: [name] })
  })

  const means = 'For each hash, its size and duration, or null'
  const describe = jsonRoute('query', 'Describe Turborepo artifacts', means, artifactsQuery)
  app.post('/v8/artifacts', describe, async (request, reply) => {
    const { hashes } = checked(artifactsQuery, await jsonIn(request, reply))
    const infos = await cache.turbo.describe(
      request.caller,
      hashes.map((hash) => nameOf(request, hash)),
    )
    const summaries = infos.map((info, at) => [hashes[at], info ? summaryOf(info) : null])
    return sendJson(reply, Object.fromEntries(summaries))
  })

  // The server sees its own hits and misses, so it needs nothing from these.
  const take = jsonRoute(
    'events',
    "Take Turborepo's analytics",
    'They are discarded',
    artifactEvents,
  )
  app.post('/v8/artifacts/events', take, async (request, reply) => {
    checked(artifactEvents, await jsonIn(request, reply))
    return sendJson(reply, {})
  })
}

export const turborepo: RouteGroup = { addRoutes, namespaced: /v8\/artifacts(?:\/[^/]*)?/ }
