/** The OpenAPI document, made from what each route says about itself. */
import type { FastifyContextConfig, FastifyInstance } from 'fastify'
import { z } from 'zod'
import type { Answer, RouteSpec } from '../../routing/http/route-config.js'

interface Route extends FastifyContextConfig {
  method: string
  url: string
  spec: RouteSpec
}

/** OpenAPI 3.1 has no place for the others, such as WebDAV's, so those become extensions. */
const KNOWN_METHODS = ['get', 'head', 'put', 'post', 'delete']
const BYTES = 'application/octet-stream'

const REFUSALS = {
  400: 'The request is malformed',
  401: 'No credential, or one that is unknown or has expired',
  403: 'The credential lacks the scope or the namespace',
  503: 'The backend is down, or the server is overloaded',
}

const NAMESPACE = {
  name: 'namespace',
  in: 'path',
  required: true,
  description: 'One or more path segments. Its slashes may be escaped or not',
  schema: { type: 'string' },
}

/** Takes the namespace off a URL, if its route may have one. */
type Rewrite = (url: string) => string

/** Watches the routes that are added from now on. The function that it returns describes them. */
export function describeRoutes(app: FastifyInstance, rewrite: Rewrite): () => object {
  const routes: Route[] = []
  app.addHook('onRoute', ({ method, url, config }) => {
    if (!config?.spec) throw new Error(`the route ${url} does not describe itself`)
    routes.push({ ...config, spec: config.spec, method: String(method).toLowerCase(), url })
  })
  return () => ({
    openapi: '3.1.0',
    info: { title: 'aria-cache', version: '1' },
    paths: pathsOf(routes, rewrite),
    components: {
      securitySchemes: {
        bearer: {
          type: 'http',
          scheme: 'bearer',
          description: "A static token, an OIDC JWT, a job token or a person's token",
        },
        basic: { type: 'http', scheme: 'basic', description: 'The same, as the password' },
        certificate: { type: 'mutualTLS' },
      },
    },
  })
}

function pathsOf(routes: readonly Route[], rewrite: Rewrite): object {
  const paths: Record<string, Record<string, object>> = {}
  for (const route of routes) {
    const path = route.url.replace(/:(\w+)/g, '{$1}').replace('*', '{path}')
    const method = KNOWN_METHODS.includes(route.method) ? route.method : `x-${route.method}`
    const operation = operationOf(route, path)
    paths[path] = { ...paths[path], [method]: operation }
    const mounted = `/{namespace}${path}`
    if (rewrite(mounted) !== path) continue
    paths[mounted] = { parameters: [NAMESPACE], ...paths[mounted], [method]: operation }
  }
  return paths
}

const SCOPES_OF: Partial<Record<string, string[]>> = {
  'read-or-admin': ['read', 'admin'],
  'write-blobs': ['write', 'write-blobs'],
  public: [],
}

function operationOf({ method, access, spec }: Route, path: string): object {
  const { summary, params, query, headers, body } = spec
  const answers = Object.entries({ ...(access !== 'public' && REFUSALS), ...spec.answers })
  const scopes = SCOPES_OF[String(access)] ?? [access]
  return {
    summary,
    security:
      access === 'oidc' || access === 'credential'
        ? [{ bearer: [] }, { basic: [] }]
        : ['bearer', 'basic', 'certificate'].flatMap((scheme) =>
            scopes.map((scope) => ({ [scheme]: [scope] })),
          ),
    parameters: [
      ...parametersOf(params, 'path').filter(({ name }) => path.includes(`{${name}}`)),
      ...parametersOf(query, 'query'),
      ...parametersOf(headers, 'header'),
    ],
    requestBody: body && {
      required: true,
      content:
        body === 'bytes'
          ? { [BYTES]: {} }
          : { 'application/json': { schema: schemaOf(body, 'input') } },
    },
    responses: Object.fromEntries(
      answers.map(([status, answer]) => [status, answer && responseOf(answer, method !== 'head')]),
    ),
  }
}

function parametersOf(fields: z.ZodObject | undefined, place: string) {
  const { properties = {}, required = [] } = fields ? schemaOf(fields, 'input') : {}
  return Object.entries(properties).map(([name, field]) => {
    const { description, ...schema } = field as z.core.JSONSchema.BaseSchema
    return { name, in: place, required: required.includes(name), description, schema }
  })
}

function responseOf(answer: Answer, hasBody: boolean): object {
  if (typeof answer === 'string') return { description: answer }
  const { means, json, type = json ? 'application/json' : BYTES } = answer
  const content = { [type]: { schema: json && schemaOf(json, 'output') } }
  return { description: means, content: hasBody ? content : undefined }
}

function schemaOf(type: z.ZodType, io: 'input' | 'output'): z.core.JSONSchema.BaseSchema {
  const { $schema: _, ...schema } = z.toJSONSchema(type, { io })
  return schema
}
