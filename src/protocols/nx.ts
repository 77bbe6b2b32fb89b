import type { FastifyInstance } from 'fastify'
import { addEntryRoutes } from '../routing/http/entry-routes.js'
import type { RouteGroup } from '../routing/http/route-group.js'
import type { Services } from '../routing/services.js'
import { checkedTaskHash, taskParams } from './task-hash.js'

/**
 * Nx's self-hosted cache. Nx fails the build on anything but its expected answers: exactly 200 for
 * a PUT, 409 for an entry that exists, 403 for one that it may not store, 404 for a miss, and a 401
 * whose type is `text/plain` without a charset.
 */
function addRoutes(app: FastifyInstance, { cache }: Services) {
  addEntryRoutes(app, {
    url: '/v1/cache/:hash',
    protocol: 'nx',
    kind: 'nx',
    entries: cache.nx,
    spec: { noun: 'an Nx artifact', params: taskParams, conflict: 'It exists' },
    failsAs: { read: () => 404, write: () => 403 },
    nameIn: (request) => checkedTaskHash((request.params as { hash: string }).hash),
  })
}

export const nx: RouteGroup = { addRoutes, namespaced: /v1\/cache\/[^/]*/ }
