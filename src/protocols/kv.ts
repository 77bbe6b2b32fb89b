import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { z } from 'zod'
import { CacheError } from '../errors.js'
import { answer } from '../routing/http/answer.js'
import { addEntryRoutes, sendMiss } from '../routing/http/entry-routes.js'
import { decodePath } from '../routing/http/mount.js'
import { cacheRoutes } from '../routing/http/route-config.js'
import type { RouteGroup } from '../routing/http/route-group.js'
import type { Services } from '../routing/services.js'
import type { EntryInfo } from '../store/entries.js'
import { MAX_NAME_BYTES } from '../store/key.js'
import { isNix, withNixRules } from './nix.js'

const params = z.object({ path: z.string().describe('It may have slashes in it') })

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

/** Opaque values by path, with as much WebDAV as sccache and Maven need. */
function addRoutes(app: FastifyInstance, services: Services) {
  const { cache } = services
  const route = cacheRoutes('kv', 'kv')
  const propfind = route('propfind', 'read', {
    summary: 'Describe a value. Every path that ends in a slash is said to be a folder',
    params,
    answers: { 207: { means: 'WebDAV properties', type: 'application/xml' }, 404: 'A miss' },
  })
  const answers = { 201: 'Nothing needed storing' }
  const mkcol = route('mkcol', 'write', { summary: 'Make a folder', params, answers })

  for (const url of ['/kv', '/kv/*']) {
    addEntryRoutes(app, {
      url,
      protocol: 'kv',
      kind: 'kv',
      entries: cache.kv,
      readsFor: withNixRules(services),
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
    app.propfind(url, propfind, async (request, reply) => {
      const path = pathIn(request)
      if (path === '' || path.endsWith('/')) return sendProperties(reply)
      const [info] = await cache.kv.describe(request.caller, [path])
      return info ? sendProperties(reply, info) : sendMiss(reply)
    })
    app.mkcol(url, mkcol, (_request, reply) => answer(reply, 201, {}, ''))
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
