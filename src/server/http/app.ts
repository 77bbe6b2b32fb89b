import compress from '@fastify/compress'
import Fastify, { type FastifyInstance, type FastifyReply, type FastifyRequest } from 'fastify'
import { SetupError } from '../../errors.js'
import { sendError, sendLine } from '../../routing/http/error-response.js'
import { isHiddenBy, urlRewriter } from '../../routing/http/mount.js'
import type { RouteSpec } from '../../routing/http/route-config.js'
import type { RouteGroup } from '../../routing/http/route-group.js'
import type { ServerServices } from '../server-services.js'
import { METHODS } from './node-http.js'
import { describeRoutes } from './openapi.js'
import { probes } from './probe-routes.js'
import { guardRoutes } from './route-guard.js'

type Group = RouteGroup<ServerServices>

const OPENAPI_SPEC: RouteSpec = {
  summary: 'This document',
  answers: { 200: { means: 'OpenAPI 3.1', type: 'application/json' } },
}

/** Builds the HTTP application. The listener feeds it requests. */
export async function buildApp(
  given: readonly Group[],
  services: ServerServices,
): Promise<FastifyInstance> {
  const groups: Group[] = [...given, probes]
  const basePath = services.config.server.base_path
  const namespaced = groups.flatMap((group) => group.namespaced ?? [])
  const rewrite = urlRewriter(namespaced, basePath)
  const app = Fastify({
    rewriteUrl: (request) => rewrite(request.url ?? '/'),
    exposeHeadRoutes: false,
    // No route has a schema for Fastify, and loading its compilers would slow every start.
    schemaController: {
      compilersFactory: { buildValidator: noCompiler, buildSerializer: noCompiler },
    },
    // As long as a request line can be, so that the routes judge their own keys.
    routerOptions: { maxParamLength: 16 * 1024 },
    frameworkErrors: (_error, _request, reply) => {
      void sendLine(reply, 400, 'the path is not valid percent-encoded UTF-8')
    },
  })
  // Bodies are bytes, whatever their Content-Type. Fastify leaves those of "bodyless" methods
  // alone.
  for (const method of METHODS) app.addHttpMethod(method, { overrideExisting: true })
  app.decorate('basePath', basePath)
  app.decorateRequest('identity')
  app.decorateRequest('caller')
  app.decorateRequest('upload', null)
  app.decorateRequest('sentBytes', 0)
  app.decorateRequest('isClosed', false)

  app.setErrorHandler((error, _request, reply) => {
    services.reportFailure(error)
    void sendError(reply, error)
  })
  app.setNotFoundHandler((request, reply) => void sendNoRoute(groups, request, reply))

  guardRoutes(app, services)
  const openApiDocument = describeRoutes(app, urlRewriter(namespaced, ''))
  app.addHook('onRoute', ({ url }) => {
    if (!isHiddenBy(basePath, url)) return
    throw new SetupError(
      `server.base_path: ${basePath} would hide the route ${url}. Choose another.`,
    )
  })
  const add = (parent: FastifyInstance, group: Group) =>
    parent.register(async (own) => group.addRoutes(own, services))
  for (const group of groups) if (!group.isText) await add(app, group)
  await app.register(async (texts) => {
    // Registered for these routes alone, so that it never touches an entry.
    await texts.register(compress, { encodings: ['gzip'], globalDecompression: false })
    for (const group of groups) if (group.isText) await add(texts, group)
    const config = { access: 'public', spec: OPENAPI_SPEC } as const
    texts.get('/api/v1/openapi.json', { config }, async () => openApiDocument())
  })
  await app.ready()
  return app
}

function noCompiler(): never {
  throw new Error('routes check their input with the schemas in their `spec`')
}

function sendNoRoute(groups: Group[], { url, server }: FastifyRequest, reply: FastifyReply) {
  const [path = ''] = url.split('?')
  const allow = METHODS.filter((method) => server.findRoute({ method, url: path })).join(', ')
  if (allow !== '') return sendLine(reply, 405, `the methods here are ${allow}`, { allow })
  const fault = groups.map(({ faultIn }) => faultIn?.(path)).find(Boolean)
  return sendLine(reply, fault ? 400 : 404, fault ?? 'no such route')
}
