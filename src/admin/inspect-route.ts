import { Readable } from 'node:stream'
import type { FastifyInstance } from 'fastify'
import { authorize } from '../auth/identity.js'
import { CacheError } from '../errors.js'
import { callerOf } from '../routing/caller-of.js'
import { checked } from '../routing/http/json-io.js'
import type { RouteSpec } from '../routing/http/route-config.js'
import type { Services } from '../routing/services.js'
import { inspect } from './inspect.js'
import { entries, entriesQuery } from './schemas/entries.js'
import { entryMeantBy } from './typed-key.js'

const spec: RouteSpec = {
  summary: 'Show the entries under a key',
  query: entriesQuery,
  answers: { 200: { means: 'At least one entry', json: entries }, 404: 'There is none' },
}

export function addInspectRoute(app: FastifyInstance, { config, store, cache }: Services): void {
  app.get('/api/v1/entries', { config: { access: 'admin', spec } }, async (request, reply) => {
    const { query, identity, raw } = request
    const asked = await entryMeantBy(checked(entriesQuery, query), identity, store, app.basePath)
    authorize(identity, 'admin', asked.namespace)
    // An admin is shown a result's blobs wherever an admin may look, with or without `read`.
    const read = [...(identity.grants.read ?? []), ...(identity.grants.admin ?? [])]
    const reader = { ...identity, grants: { read } }
    const caller = callerOf(reader, 'http', asked.namespace, config, raw.work)
    const found = await inspect(store, cache, caller, asked)
    if (!found) throw new CacheError('not-found', 'not in the cache')
    raw.work.cover(found.reduce((sum, part) => sum + part.length, 0))
    return reply.type('application/json; charset=utf-8').send(Readable.from(found))
  })
}
