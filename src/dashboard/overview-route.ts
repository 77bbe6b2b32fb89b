import type { FastifyInstance } from 'fastify'
import { useApiStyle } from '../routing/http/api-style.js'
import { checked } from '../routing/http/json-io.js'
import type { RouteSpec } from '../routing/http/route-config.js'
import { VERSION } from '../version.js'
import { type Overview, overview, overviewQuery } from './schemas/overview.js'
import type { DashboardServices } from './services.js'

export function addOverviewRoute(app: FastifyInstance, services: DashboardServices): void {
  const { config, authenticator, primary } = services
  const query = overviewQuery(Object.keys(services.protocols))
  const spec: RouteSpec = {
    summary: "The dashboard's figures, for the namespaces that the credential may see",
    query,
    answers: { 200: { means: 'The figures', json: overview } },
  }
  useApiStyle(app, services)
  app.get(
    '/api/v1/overview',
    { config: { access: 'read-or-admin', spec } },
    async (request): Promise<Overview> => {
      const { identity } = request
      const asked = checked(query, request.query)
      const { name, isAnonymous = false, grants, person } = identity
      return {
        version: VERSION,
        backend: config.storage.backend,
        viewer: {
          name,
          isAnonymous,
          isAdmin: grants.admin !== undefined,
          isInSession: person?.isSession === true,
          grants,
        },
        grpcUrl: config.grpc.public_url ?? null,
        isOpen: authenticator.letsAnyoneWrite,
        ...(await primary.figures(asked, identity)),
      }
    },
  )
}
