import type { FastifyInstance } from 'fastify'
import {
  authorize,
  authorizeAnyCredential,
  authorizeExchange,
  type Identity,
} from '../../auth/identity.js'
import { callerOf, certificateOf } from '../../routing/caller-of.js'
import { namespaceOf } from '../../routing/http/mount.js'
import { OwnSite, SESSION_COOKIE } from '../../routing/http/own-site.js'
import type { Access } from '../../routing/http/route-config.js'
import { callerInFront, PEER, VIA } from '../../upstream/wire/headers.js'
import type { ServerServices } from '../server-services.js'
import { holdingWork } from './request-work.js'
import { trafficObserver } from './traffic.js'

/** The answer of a route that carries no entry, such as the metrics, with its compression. */
const DOCUMENT_BYTES = 1024 * 1024
/** Their answers are one line, and must not wait. */
const PROBES = ['/healthz', '/readyz']

/**
 * Puts the access check, and the measuring of cache traffic, in front of every route's handler.
 * No body is read before a handler runs, so this is as early as a request hook, and cheaper.
 */
export function guardRoutes(app: FastifyInstance, services: ServerServices): void {
  const { authenticator, connections, config, reportFailure } = services
  const ownSite = OwnSite.of(config)
  app.addHook('onRoute', (route) => {
    const { access, traffic, defaultNamespace } = route.config ?? {}
    if (!access) throw new Error(`the route ${route.url} does not say what access it needs`)
    const observe = traffic && trafficObserver(traffic, services)
    const { handler } = route
    const answerBytes = traffic || PROBES.includes(route.url) ? 0 : DOCUMENT_BYTES
    // A browser sends its cookie unasked, so that opens the dashboard's API and no entry.
    const site = route.url.startsWith('/api/v1/') ? ownSite : undefined
    const guarded: typeof handler = function (request, reply) {
      observe?.(request, reply.raw)
      const { headers, work, connectionWork } = request.raw
      if (work.interruption) throw work.interruption
      if (headers[VIA]) reply.raw.setHeader(PEER, 1)
      authenticator.checkOrigin({
        header: (name) => headers[name]?.toString(),
        headerNames: () => Object.keys(headers),
        httpVersion: request.raw.httpVersion,
        hasHostName: true,
        isPublic: access === 'public',
      })
      const handle = (): unknown => handler.call(this, request, reply)
      const start = answerBytes > 0 ? () => after(work.take(answerBytes), handle) : handle
      if (access === 'public') {
        work.identify('')
        return start()
      }
      const proceed = (identity: Identity): unknown => {
        work.identify(identity.name)
        const namespace = namespaceOf(request) || (defaultNamespace?.(request) ?? '')
        admit(identity, access, traffic && namespace)
        if (identity.person?.isSession && request.method !== 'GET') site?.checkOrigin(headers)
        if (traffic) authenticator.people.watch(identity, work)
        const caller = callerOf(identity, traffic?.protocol ?? 'http', namespace, config, work)
        request.identity = identity
        request.caller = headers[VIA] ? callerInFront(caller, traffic?.kind, headers) : caller
        return after(connections.confirm(connectionWork, identity.name), start)
      }
      const identity = authenticator.identify(
        headers.authorization,
        () => certificateOf(request.raw.socket),
        site?.cookieIn(headers, SESSION_COOKIE),
      )
      return identity instanceof Promise ? identity.then(proceed) : proceed(identity)
    }
    route.handler = holdingWork(guarded, reportFailure)
  })
}

function after(wait: Promise<void> | undefined, next: () => unknown): unknown {
  return wait ? wait.then(next) : next()
}

/** Without a namespace, the scope in any one will do. */
function admit(identity: Identity, access: Exclude<Access, 'public'>, namespace?: string): void {
  const either = identity.grants.admin ? 'admin' : 'read'
  if (access === 'oidc') authorizeExchange(identity)
  else if (access === 'credential') authorizeAnyCredential(identity)
  else authorize(identity, access === 'read-or-admin' ? either : access, namespace)
}
