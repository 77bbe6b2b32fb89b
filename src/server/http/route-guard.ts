import type { FastifyContextConfig, FastifyInstance, FastifyRequest } from 'fastify'
import { authorize } from '../../auth/identity.js'
import { callerOf } from '../caller-of.js'
import type { Services } from '../services.js'
import { namespaceOf } from './mount.js'
import type { Access } from './route-config.js'
import { trafficObserver } from './traffic.js'

/**
 * Puts the access check, and the measuring of cache traffic, in front of every route's handler.
 * No body is read before a handler runs, so this is as early as a request hook, and cheaper.
 */
export function guardRoutes(app: FastifyInstance, services: Services): void {
  app.addHook('onRoute', (route) => {
    const config = route.config ?? {}
    const { access, traffic } = config
    if (!access) throw new Error(`the route ${route.url} does not say what access it needs`)
    const observe = traffic && trafficObserver(traffic, services)
    const { handler } = route
    route.handler = function (request, reply) {
      observe?.(request, reply.raw)
      admit(request, services, access, config)
      return handler.call(this, request, reply)
    }
  })
}

function admit(
  request: FastifyRequest,
  { gate, config: settings }: Services,
  access: Access,
  config: FastifyContextConfig,
): void {
  const { traffic, defaultNamespace } = config
  const { headers, url = '' } = request.raw
  gate.checkHost(headers.host ?? (headers[':authority'] as string | undefined))
  if (access === 'public') return
  const identity = gate.identify(headers.authorization)
  const namespace = namespaceOf(request.originalUrl, url) || (defaultNamespace?.(request) ?? '')
  const either = identity.scopes.includes('admin') ? 'admin' : 'read'
  authorize(identity, access === 'read-or-admin' ? either : access, traffic ? namespace : undefined)
  request.identity = identity
  request.caller = callerOf(identity, traffic?.protocol ?? 'http', namespace, settings)
}
