import { buildRoutes } from '../builds/routes/routes.js'
import type { RouteGroup } from '../routing/http/route-group.js'
import { addOverviewRoute } from './overview-route.js'
import { addPageRoutes } from './page-routes.js'
import { addReportRoute } from './report-route.js'
import type { DashboardServices } from './services.js'
import { addUsageRoutes } from './usage-routes.js'

export const DASHBOARD_ROUTES: RouteGroup<DashboardServices>[] = [
  { addRoutes: addReportRoute, namespaced: /v1\/reports/ },
  { addRoutes: addOverviewRoute, isText: true },
  { addRoutes: addUsageRoutes, isText: true },
  buildRoutes,
  { addRoutes: addPageRoutes, isText: true },
]
