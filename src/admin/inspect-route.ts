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

const entriesSpec: RouteSpec = {
  summary: 'Show the entries under a key',
  query: entriesQuery,
  answers: { 200: { means: 'At least one entry', json: entries }, 404: 'There is none' },
}

export function addInspectRoute(app: FastifyInstance, { config, store, cache }: Services): void {
  app.get(
    '/api/v1/entries',
    { config: { access: 'admin', spec: entriesSpec } },
    async ({ query, identity, raw: { work } }, reply) => {
      const asked = checked(entriesQuery, query)
      authorize(identity, 'admin', asked.namespace)
      // An admin is shown a result's blobs wherever an admin may look, with or without `read`.
      const read = [...(identity.grants.read ?? []), ...(identity.grants.admin ?? [])]
      const caller = callerOf(
        { ...identity, grants: { read } },
        'http',
        asked.namespace,
        config,
        work,
      )
      const found = await inspect(store, cache, caller, asked)
      if (!found) throw new CacheError('not-found', 'not in the cache')
      work.cover(found.reduce((sum, part) => sum + part.length, 0))
      return reply.type('application/json; charset=utf-8').send(Readable.from(found))
    },
  )
}
