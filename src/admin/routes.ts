import { useApiStyle } from '../routing/http/api-style.js'
import type { RouteGroup } from '../routing/http/route-group.js'
import { addInspectRoute } from './inspect-route.js'
import { addPurgeRoute } from './purge-route.js'
import { addRemovalsRoute } from './removals-route.js'
import { addExchangeRoute } from './token-exchange-route.js'

export const adminRoutes: RouteGroup = {
  addRoutes(app, services) {
    useApiStyle(app, services)
    for (const add of [addInspectRoute, addPurgeRoute, addRemovalsRoute, addExchangeRoute])
      add(app, services)
  },
  // The URL of a job, or of an upstream, may well have a namespace in it.
  namespaced: /api\/v1\/token\/exchange|v1\/removals/,
  isText: true,
}
