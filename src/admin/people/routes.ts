import { useApiStyle } from '../../routing/http/api-style.js'
import type { RouteGroup } from '../../routing/http/route-group.js'
import { addCodeRoutes } from './code-routes.js'
import { addPeopleRoutes } from './people-routes.js'
import { addSignInRoutes } from './sign-in-routes.js'
import { addTokenRoutes } from './token-routes.js'

/** None is compressed, since an answer may have a secret beside text that its caller has chosen. */
export const PEOPLE_ROUTES: RouteGroup[] = [
  { addRoutes: addSignInRoutes },
  {
    addRoutes(app, services) {
      useApiStyle(app, services)
      for (const add of [addTokenRoutes, addPeopleRoutes, addCodeRoutes]) add(app, services)
    },
    // The URL that a person or a job has at hand may well have a namespace in it.
    namespaced: /api\/v1\/addresses/,
  },
]
