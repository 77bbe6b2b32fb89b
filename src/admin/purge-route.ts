import type { FastifyInstance } from 'fastify'
import { authorize } from '../auth/identity.js'
import { newRemoval } from '../cache/removals/removal.js'
import type { RouteSpec } from '../routing/http/route-config.js'
import type { Services } from '../routing/services.js'
import { PURGE_ANSWERS, requestIn, runPurge } from './purge-run.js'
import { purgeRequest } from './schemas/purge.js'

const spec: RouteSpec = {
  summary: 'Delete entries by key, namespace, writer or time of writing',
  body: purgeRequest,
  answers: PURGE_ANSWERS,
}

export function addPurgeRoute(app: FastifyInstance, services: Services): void {
  app.post('/api/v1/purge', { config: { access: 'admin', spec } }, async (request, reply) => {
    const asked = await requestIn(purgeRequest, reply)
    const { namespace = '*', kind, key, writer, since, until } = asked
    const isExact = !namespace.includes('*')
    if (isExact) authorize(request.identity, 'admin', namespace)
    const [sinceMs, untilMs] = [since, until].map((time) => (time ? Date.parse(time) : undefined))
    const removal = newRemoval({
      ...{ isPurge: true, kind, key, writer, sinceMs, untilMs },
      ...(isExact
        ? { namespace }
        : { patterns: [[namespace], [...(request.identity.grants.admin ?? [])]] }),
    })
    const { dryRun: isDryRun, local: isLocal } = asked
    return runPurge({ removal, asked, scope: 'admin', isDryRun, isLocal }, reply, services)
  })
}
