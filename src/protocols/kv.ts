import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { z } from 'zod'
import { isAllowed } from '../auth/identity.js'
import { CacheError } from '../errors.js'
import { answer } from '../routing/http/answer.js'
import { addEntryRoutes, sendMiss } from '../routing/http/entry-routes.js'
import { decodePath } from '../routing/http/mount.js'
import type { RouteSpec } from '../routing/http/route-config.js'
import type { RouteGroup } from '../routing/http/route-group.js'
import type { Services } from '../routing/services.js'
import type { EntryInfo } from '../store/entries.js'
import { MAX_NAME_BYTES } from '../store/key.js'
import { VIA } from '../upstream/wire/headers.js'
import { isArchive, isCacheInfo, resumable, withNixRules } from './nix.js'

const params = z.object({ path: z.string().describe('It may have slashes in it') })

const SPECS = {
  propfind: {
    summary: 'Describe a value. Every path that ends in a slash is said to be a folder',
    params,
    answers: { 207: { means: 'WebDAV properties', type: 'application/xml' }, 404: 'A miss' },
  },
  mkcol: { summary: 'Make a folder', params, answers: { 201: 'Nothing needed storing' } },
} satisfies Record<string, RouteSpec>

function pathOf(url: string): string {
  return url.split('?', 1)[0] as string
}

/** All that follows `/kv/`. Slashes and dots in it mean nothing. */
function pathIn(request: FastifyRequest): string {
  const path = decodePath(pathOf(request.url).slice('/kv/'.length))
  if (Buffer.byteLength(path) > MAX_NAME_BYTES || /\p{Cc}/u.test(path)) {
    throw new CacheError(
      'bad-request',
      `a key has at most ${MAX_NAME_BYTES} bytes, and no control characters`,
    )
  }
  return path
}

function nameIn(request: FastifyRequest): string {
  const name = pathIn(request)
  if (name === '') throw new CacheError('bad-request', 'a key must follow /kv/')
  return name
}

function isNix({ headers }: FastifyRequest): boolean {
  return /\bNix\//.test(headers['user-agent'] ?? '')
}

/**
 * After a miss, a Nix that may write stores its own, with the store folder that it really has. A
 * server in front of this one makes up its own for each client.
 */
function storesCacheInfo(request: FastifyRequest): boolean {
  const { headers, identity, caller } = request
  return VIA in headers || (isNix(request) && isAllowed(identity, 'write', caller.namespace))
}

/** Opaque values by path, with as much WebDAV as sccache and Maven need. */
function addRoutes(app: FastifyInstance, services: Services) {
  const { cache } = services
  const entries = withNixRules(services)
  const archives = resumable(entries)
  const [protocol, kind] = ['kv', 'kv'] as const
  const config = (access: 'read' | 'write', method: keyof typeof SPECS) => ({
    access,
    spec: SPECS[method],
    traffic: { protocol, kind, operation: `kv_${method}` },
  })

  for (const url of ['/kv', '/kv/*']) {
    addEntryRoutes(app, {
      url,
      protocol,
      kind,
      entries,
      entriesFor: (request, name) => {
        if (isCacheInfo(name) && storesCacheInfo(request)) return cache.kv
        return isArchive(name) && isNix(request) ? archives : entries
      },
      spec: { noun: 'an opaque value', params },
      failsAs: {
        // Any other status stops sccache as it starts, and fails a build of Metro or Nix.
        read: () => 404,
        // After a 5xx, Nix's further tries stall for minutes. It writes even when it only builds.
        write: (request) => (isNix(request) ? 403 : undefined),
      },
      nameIn,
    })

    // There are no folders, so every one is said to exist, which spares clients their MKCOLs.
    app.route({
      method: 'PROPFIND',
      url,
      config: config('read', 'propfind'),
      async handler(request, reply) {
        const path = pathIn(request)
        if (path === '' || path.endsWith('/')) return sendProperties(reply)
        const [info] = await cache.kv.describe(request.caller, [path])
        return info ? sendProperties(reply, info) : sendMiss(reply)
      },
    })

    app.route({
      method: 'MKCOL',
      url,
      config: config('write', 'mkcol'),
      handler: (_request, reply) => answer(reply, 201, {}, ''),
    })
  }
}

/** Describes a value, or without `info`, a folder. */
function sendProperties(reply: FastifyReply, info?: EntryInfo): Promise<void> {
  const href = pathOf(reply.request.originalUrl).replace(
    /[^\w/%.~:@+=,-]/g,
    (character) => `%${character.charCodeAt(0).toString(16).padStart(2, '0')}`,
  )
  const properties = info
    ? `<D:resourcetype/><D:getcontentlength>${info.logicalBytes}</D:getcontentlength>`
    : '<D:resourcetype><D:collection/></D:resourcetype>'
  const modified = new Date(info?.writtenMs ?? Date.now()).toUTCString()
  const xml = `<?xml version="1.0" encoding="utf-8"?>
<D:multistatus xmlns:D="DAV:"><D:response><D:href>${href}</D:href><D:propstat>
<D:prop>${properties}<D:getlastmodified>${modified}</D:getlastmodified></D:prop>
<D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response></D:multistatus>
`
  return answer(reply, 207, { 'content-type': 'application/xml; charset=utf-8' }, xml)
}

export const kv: RouteGroup = { addRoutes, namespaced: /kv(?:\/.*)?/ }
