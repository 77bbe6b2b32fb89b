import { once } from 'node:events'
import http from 'node:http'

const PREFIX = '/tools/cache'

/**
 * A reverse proxy that serves a server below a path. While `intercept(response)` is set, it gets
 * the requests to the API first: it may answer them, or resolve later to hold them up.
 */
export async function startFront(t, server) {
  const front = {}
  const listener = http.createServer(async (request, response) => {
    const { url, method, headers } = request
    if (!url.startsWith(`${PREFIX}/`)) return response.writeHead(410).end()
    if (url.includes('/api/')) await front.intercept?.(response)
    if (response.writableEnded || response.destroyed) return
    const options = { method, headers, agent: false }
    const onward = http.request(server.url + url.slice(PREFIX.length), options, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
    )
    request.pipe(onward.on('error', () => response.destroy()))
  })
  await once(listener.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => listener.close().closeAllConnections())
  return Object.assign(front, { url: `http://127.0.0.1:${listener.address().port}${PREFIX}` })
}
