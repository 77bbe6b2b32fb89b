import type { FastifyInstance } from 'fastify'
import { checked, jsonIn, sendJson } from '../routing/http/json-io.js'
import type { RouteSpec } from '../routing/http/route-config.js'
import { report as reportSchema } from './schemas/reports.js'
import type { DashboardServices } from './services.js'

const REPORTS = { perMinute: 1200, what: 'reports' }
/** A large build misses far more often, and the records bound what is kept of it. */
const REPORTS_OF_BUILDS = { perMinute: 60_000, what: 'reports of builds' }
const VERIFY_FAILURES = { perMinute: 60, what: 'verify failures' }

const spec: RouteSpec = {
  summary: 'Report why a command missed, or that a hit differed from its rebuild',
  body: reportSchema,
  answers: { 200: { means: 'Noted', type: 'application/json' }, 429: 'Too many in this minute' },
}

/** What `aria-cache run` finds out. Any reader may report, so reports are small and rate-limited. */
export function addReportRoute(
  app: FastifyInstance,
  { metrics, log, activity, primary, marked }: DashboardServices,
) {
  const failures = metrics.counter(
    'verify_failures_total',
    'Hits that differed from a rebuild, as clients report',
  )
  const traffic = { protocol: 'http', kind: 'ac', operation: 'report' } as const

  app.post('/v1/reports', { config: { access: 'read', traffic, spec } }, async (request, reply) => {
    const { caller } = request
    const origin = marked?.originOf(request)
    await primary.countUse(origin ? REPORTS_OF_BUILDS : REPORTS, caller.name).catch((error) => {
      if (origin) marked?.noteLoss(origin)
      throw error
    })
    const report = checked(reportSchema, await jsonIn(request, reply))
    if (report.type === 'miss') {
      const { action, reasons } = report
      for (const reason of reasons) activity.missed(caller, reason)
      if (origin && action) marked?.noteMiss(origin, { ...report, action })
    } else {
      await primary.countUse(VERIFY_FAILURES, caller.name)
      const finding = {
        namespace: caller.namespace,
        action: report.action,
        outputs: report.outputs,
      }
      failures.inc()
      activity.found('verifyFailures', { ...finding, by: [caller.name] })
      log.warn({ ...finding, by: caller.name }, 'a hit differed from a rebuild')
    }
    return sendJson(reply, {})
  })
}
