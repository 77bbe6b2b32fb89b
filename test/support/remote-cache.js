import { once } from 'node:events'
import http from 'node:http'
import { project } from './client.js'
import { collect } from './data.js'
import { send } from './http.js'
import { startServer, TOKENS } from './servers.js'

export const FILES = {
  'build.sh': 'head -c 300000 /dev/urandom | base64 >out; echo same >log',
}
export const BUILD = '--output out --output log -- sh build.sh'

/**
 * A server behind a proxy, for checkouts of one project. Until its test ends, `tamper(url, answer)`
 * may hold up or change an answer, or resolve to another body.
 */
export async function startRemote(t) {
  const server = await startServer(t, { auth: { tokens: TOKENS }, storage: { backend: 'memory' } })
  const seen = []
  const remote = { server, tamper: undefined }
  const proxy = http.createServer(async (request, response) => {
    const { method, url, headers } = request
    const line = `${method} ${url.split('/').at(-2)} ${headers['content-encoding'] ?? ''}`.trim()
    seen.push({ url, line })
    const answer = await send(server.url, method, url, { headers, body: await collect(request) })
    const body = (await remote.tamper?.(url, answer)) ?? answer.body
    response
      .writeHead(answer.status, { ...answer.headers, 'content-length': body.length })
      .end(body)
  })
  await once(proxy.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => proxy.close().closeAllConnections())
  t.afterEach(() => {
    remote.tamper = undefined
  })
  return Object.assign(remote, {
    /** An earlier test's checkout may still be sending its reports, so each asks for its own. */
    requestsTo: (namespace) =>
      seen.filter(({ url }) => url.startsWith(`/${namespace}/`)).map(({ line }) => line),
    checkout: (namespace, token = 'read-secret') =>
      project(FILES, {
        ARIA_CACHE_REMOTE: `http://127.0.0.1:${proxy.address().port}/${namespace}`,
        ARIA_CACHE_AUTH_TOKEN: token,
      }),
  })
}
