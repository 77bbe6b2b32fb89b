import type { FastifyInstance } from 'fastify'
import { authorize } from '../auth/identity.js'
import { useApiStyle } from '../routing/http/api-style.js'
import { checked } from '../routing/http/json-io.js'
import type { RouteSpec } from '../routing/http/route-config.js'
import { credentialUsage, storageUsage, usageQuery } from './schemas/usage.js'
import type { DashboardServices } from './services.js'

const QUESTIONS = [
  ['credentials', "Who uses the cache, in the admin's namespaces", credentialUsage],
  ['storage', "Who fills the admin's namespaces, from a recent listing", storageUsage],
] as const

export function addUsageRoutes(app: FastifyInstance, services: DashboardServices): void {
  useApiStyle(app, services)
  for (const [name, summary, json] of QUESTIONS) {
    const answers = { 200: { means: 'The figures', json } }
    const spec: RouteSpec = { summary, query: usageQuery, answers }
    app.get(`/api/v1/usage/${name}`, { config: { access: 'admin', spec } }, async (request) => {
      const asked = checked(usageQuery, request.query)
      authorize(request.identity, 'admin', asked.namespace)
      return services.usage[name](asked, request.identity)
    })
  }
}
