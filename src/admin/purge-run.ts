/** A purge as a request, whoever asks for it: its progress, and its lines in the audit log. */
import type { FastifyReply } from 'fastify'
import type { z } from 'zod'
import { isAllowed } from '../auth/identity.js'
import { Purge } from '../cache/removals/purge.js'
import type { Removal } from '../cache/removals/removal.js'
import { CacheError } from '../errors.js'
import { checked, jsonIn } from '../routing/http/json-io.js'
import type { RouteSpec } from '../routing/http/route-config.js'
import type { Services } from '../routing/services.js'
import { summaryOf } from './entry-summary.js'
import { type PurgeProgress, purgeProgress } from './schemas/purge.js'

const PROGRESS_MS = 500
const LINES_TYPE = 'application/x-ndjson'

export const PURGE_ANSWERS: RouteSpec['answers'] = {
  200: { means: 'Progress. Check the last line', type: LINES_TYPE, json: purgeProgress },
}

export interface PurgeOrder {
  removal: Removal
  /** For the audit log. */
  asked: object
  /** It reaches the namespaces in which the caller has this. With `write` it is only a delete. */
  scope: 'admin' | 'write'
  isDryRun?: boolean
  isLocal?: boolean
  isPassedOn?: boolean
  note?: string
}

export async function requestIn<Schema extends z.ZodType>(schema: Schema, reply: FastifyReply) {
  const { request } = reply
  // Another site's page cannot send this type without a preflight, which we never grant.
  if (!/^application\/json\s*(;|$)/i.test(request.headers['content-type'] ?? '')) {
    throw new CacheError('bad-request', 'the Content-Type must be application/json')
  }
  return checked(schema, await jsonIn(request, reply))
}

export async function runPurge(
  { removal, asked, scope, isDryRun = false, isLocal, isPassedOn = false, note }: PurgeOrder,
  reply: FastifyReply,
  { cache, store, log, metrics, isDraining, reportFailure }: Services,
): Promise<void> {
  const { identity, ip } = reply.request
  let isHeard = true
  const purge = new Purge(removal, {
    isDryRun,
    isPassedOn,
    mayPurge: (namespace) => isAllowed(identity, scope, namespace),
    // A real purge goes on without its client, so that a dropped connection leaves no poison.
    checkGoingOn() {
      if (isDraining()) throw new CacheError('unavailable', 'the server is shutting down')
      if (isDryRun && !isHeard) throw new CacheError('bad-request', 'the client has left')
    },
  })
  // Whatever the log level, short of silence: this is the only record of who deleted what.
  const audit = log.child(
    { audit: 'purge', by: identity.name, from: ip, request: asked },
    { level: log.level === 'silent' || scope === 'write' ? 'silent' : 'info' },
  )
  const response = reply.hijack().raw.writeHead(200, { 'content-type': LINES_TYPE })
  response.once('close', () => {
    isHeard = false
  })
  const tell = (progress: Omit<PurgeProgress, keyof Purge['counts']>): void => {
    if (isHeard) response.write(`${JSON.stringify({ ...progress, ...purge.counts })}\n`)
  }

  if (!isDryRun) audit.info('purge started')
  tell({ state: 'running' })
  const timer = setInterval(tell, PROGRESS_MS, { state: 'running' })
  const outcome: Pick<PurgeProgress, 'error' | 'note'> = {}
  try {
    const beyond = await (isLocal ? purge.run(store) : cache.purge(purge))
    outcome.note = [note, beyond].filter(Boolean).join(' ') || undefined
  } catch (cause) {
    reportFailure(cause)
    outcome.error = cause instanceof CacheError ? cause.message : 'internal error: see the log'
  }
  clearInterval(timer)
  const state = outcome.error ? 'failed' : 'done'
  if (scope === 'admin') metrics.purgedEntries.inc(purge.counts.deleted)
  audit.info({ ...purge.counts, ...outcome }, `purge ${isDryRun ? 'dry run ' : ''}${state}`)
  // Only an admin is shown who wrote what.
  tell({
    state,
    ...outcome,
    examples: scope === 'admin' ? purge.examples.map(summaryOf) : undefined,
  })
  response.end()
}
