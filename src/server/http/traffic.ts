import type { ServerResponse } from 'node:http'
import type { FastifyRequest } from 'fastify'
import { trueStatusOf } from '../../routing/http/error-response.js'
import type { Traffic } from '../../routing/http/route-config.js'
import { trafficCounter } from '../events.js'
import type { ServerServices } from '../server-services.js'

/** Returns the function that has a route's request counted, timed and logged, however it ends. */
export function trafficObserver(
  { protocol, kind, operation }: Traffic,
  services: ServerServices,
): (request: FastifyRequest, response: ServerResponse) => void {
  const { metrics, log } = services
  const countTraffic = trafficCounter(services, protocol, kind)
  const recordRequest = metrics.requestRecorder(protocol, operation)
  return (request, response) => {
    const startMs = performance.now()
    response.once('close', () => {
      request.isClosed = true
      const ms = performance.now() - startMs
      // A client may leave as soon as it has a refusal, while we wait for the rest of its body.
      const isAnswered = response.writableEnded || response.statusCode >= 400
      const code = isAnswered ? trueStatusOf(response) : 'aborted'
      recordRequest(code, ms)
      const receivedBytes = request.upload?.receivedBytes ?? 0
      const moved = { receivedBytes, sentBytes: request.sentBytes }
      countTraffic(request.caller, moved)
      if (code === 200) services.marked?.noteServed(request, kind, moved)
      if (log.isLevelEnabled('debug')) {
        const [path] = request.originalUrl.split('?')
        log.debug({ method: request.method, path, code, ms, by: request.caller?.name }, 'request')
      }
    })
  }
}
