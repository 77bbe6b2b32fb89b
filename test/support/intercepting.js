import { once } from 'node:events'
import http from 'node:http'
import https from 'node:https'
import { collect } from './data.js'

/**
 * The front of a bucket service for tests. `describe` gives a request its `operation`, `bucket`,
 * object's `name`, conditions (`ifAbsent`, `ifVersion`), and `kind`: get, put, part, join, touch,
 * delete or list. `answer` resolves to the service's answer.
 *
 * `requests` lists what arrived at `url`. `intercept(request, outgoing)`, if set, may delay a request
 * or answer it, and `request.pass()` gets it the service's answer. What arrives at `directUrl` is
 * neither listed nor intercepted.
 */
export async function serveBuckets(t, describe, answer, tls) {
  const intercepts = new Map()
  const service = {
    requests: [],
    intercept: undefined,
    /** In place of `intercept`, for one bucket. */
    interceptFor: ({ bucket, container }, handler) => intercepts.set(bucket ?? container, handler),
  }

  async function listen(isDirect) {
    const server = (tls ? https : http).createServer(tls ?? {}, async (incoming, outgoing) => {
      const body = await collect(incoming).catch(() => undefined)
      if (!body) return
      const { method, headers } = incoming
      const request = { method, url: new URL(incoming.url, 'http://service'), headers, body }
      Object.assign(request, describe(request), { isDirect, pass: async () => answer(request) })
      const { operation, kind, bucket, name, url } = request
      if (!isDirect) service.requests.push({ operation, kind, bucket, name, path: url.pathname })
      const intercept = isDirect ? undefined : (intercepts.get(bucket) ?? service.intercept)
      const response = (await intercept?.(request, outgoing)) || (await request.pass())
      outgoing.writeHead(response.status, response.headers).end(response.body)
    })
    server.keepAliveTimeout = 120_000
    await once(server.listen(0, '127.0.0.1'), 'listening')
    t.teardown(() => server.close().closeAllConnections())
    return `${tls ? 'https' : 'http'}://127.0.0.1:${server.address().port}`
  }
  return Object.assign(service, { url: await listen(false), directUrl: await listen(true) })
}

/** The variables that put a server process on a bucket. */
export function bucketVariables(backend, settings) {
  const pairs = Object.entries(settings).map(([key, value]) => [
    `ARIA_CACHE_STORAGE_${backend}_${key}`.toUpperCase(),
    String(value),
  ])
  return { ARIA_CACHE_STORAGE_BACKEND: backend, ...Object.fromEntries(pairs) }
}
