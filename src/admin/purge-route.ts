import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { authorize, isAllowed } from '../auth/identity.js'
import { CacheError } from '../errors.js'
import { checked, jsonIn } from '../routing/http/json-io.js'
import type { RouteSpec } from '../routing/http/route-config.js'
import type { Services } from '../routing/services.js'
import { Purge } from '../cache/removals/purge.js'
import { type PurgeProgress, purgeProgress, purgeRequest } from './schemas/purge.js'

const PROGRESS_MS = 500
const LINES_TYPE = 'application/x-ndjson'

const spec: RouteSpec = {
  summary: 'Delete entries by key, namespace, writer or time of writing',
  body: purgeRequest,
  answers: {
    200: { means: 'Progress. Check the last line', type: LINES_TYPE, json: purgeProgress },
  },
}

export function addPurgeRoute(app: FastifyInstance, services: Services): void {
  app.post('/api/v1/purge', { config: { access: 'admin', spec } }, (request, reply) =>
    purge(request, reply, services),
  )
}

async function purge(request: FastifyRequest, reply: FastifyReply, services: Services) {
  const { store, log, metrics, isDraining, reportFailure } = services
  const { identity } = request
  // Another site's page cannot send this type without a preflight, which we never grant.
  if (!/^application\/json\s*(;|$)/i.test(request.headers['content-type'] ?? '')) {
    throw new CacheError('bad-request', 'the Content-Type must be application/json')
  }
  const asked = checked(purgeRequest, await jsonIn(request, reply))
  if (asked.namespace?.includes('*') === false) authorize(identity, 'admin', asked.namespace)

  const run = new Purge(store, asked, (namespace) => isAllowed(identity, 'admin', namespace))
  // Whatever the log level, short of silence: this is the only record of who deleted what.
  const audit = log.child(
    { audit: 'purge', by: identity.name, from: request.ip, request: asked },
    { level: log.level === 'silent' ? 'silent' : 'info' },
  )
  const response = reply.hijack().raw.writeHead(200, { 'content-type': LINES_TYPE })
  let isHeard = true
  response.once('close', () => {
    isHeard = false
  })
  const tell = (progress: Omit<PurgeProgress, keyof Purge['counts']>): void => {
    if (isHeard) response.write(`${JSON.stringify({ ...progress, ...run.counts })}\n`)
  }

  if (!asked.dryRun) audit.info('purge started')
  tell({ state: 'running' })
  const timer = setInterval(tell, PROGRESS_MS, { state: 'running' })
  let error: string | undefined
  try {
    // A real purge goes on without its client, so that a dropped connection leaves no poison.
    await run.run(() => {
      if (isDraining()) throw new CacheError('unavailable', 'the server is shutting down')
      if (asked.dryRun && !isHeard) throw new CacheError('bad-request', 'the client has left')
    })
  } catch (cause) {
    reportFailure(cause)
    error = cause instanceof CacheError ? cause.message : 'internal error: see the log'
  }
  clearInterval(timer)
  const state = error ? 'failed' : 'done'
  metrics.purgedEntries.inc(run.counts.deleted)
  audit.info({ ...run.counts, error }, `purge ${asked.dryRun ? 'dry run ' : ''}${state}`)
  tell({ state, error, examples: run.examples })
  response.end()
}
