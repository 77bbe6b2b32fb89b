import type { FastifyInstance } from 'fastify'
import { tokenIn } from '../auth/credential.js'
import { checked } from '../routing/http/json-io.js'
import type { RouteSpec } from '../routing/http/route-config.js'
import type { Services } from '../routing/services.js'
import { exchangeQuery, type JobToken, jobToken } from './schemas/token-exchange.js'

const EXCHANGES = { perMinute: 1200, what: 'exchanges' }

const spec: RouteSpec = {
  summary: "Trade the request's OIDC token for one that lasts a job",
  query: exchangeQuery,
  answers: { 200: { means: 'The job token', json: jobToken }, 429: 'Too many in this minute' },
}

export function addExchangeRoute(app: FastifyInstance, services: Services): void {
  const { authenticator, primary, metrics, log } = services
  const issued = metrics.counter('job_tokens_total', 'Job tokens given for OIDC tokens')

  app.post(
    '/api/v1/token/exchange',
    { config: { access: 'oidc', spec } },
    async ({ query, headers, identity: { name } }): Promise<JobToken> => {
      const { seconds } = checked(exchangeQuery, query)
      await primary.countUse(EXCHANGES, name)
      const jwt = tokenIn(headers.authorization ?? '') ?? ''
      const { token, expiresMs } = await authenticator.jobTokens.issue(
        jwt,
        seconds && seconds * 1000,
      )
      issued.inc()
      log.info({ by: name, expires: new Date(expiresMs) }, 'gave a job token')
      return { token, expiresMs, name }
    },
  )
}
