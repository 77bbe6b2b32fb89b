import type { Telemetry } from '../telemetry/telemetry.js'
import { TROUBLES } from './link/failure.js'
import type { UpstreamParts } from './parts.js'
import { DROP_REASONS } from './reports.js'

/** Adds the gauges, and returns the function that tells the dashboard the same. */
export function watchStatus(parts: UpstreamParts, { metrics }: Telemetry) {
  const { health, queue, reports, sendsWrites } = parts
  const waitedMs = (): number => Math.max(0, Date.now() - (queue.oldestMs ?? Infinity))
  metrics.gauge('upstream_up', 'Whether the upstream is in use', () => Number(health.isUsable))
  metrics.gauges('upstream_trouble', 'Why it is not', 'reason', () =>
    TROUBLES.map((reason) => [reason, Number(reason === health.trouble?.reason)]),
  )
  metrics.gauge('upstream_queue_entries', 'Writes that wait to be sent', () => queue.size)
  metrics.gauge('upstream_queue_fill_ratio', 'How near the queue is to its bound', () => queue.fill)
  metrics.gauge(
    'upstream_queue_age_seconds',
    'How long the oldest has waited',
    () => waitedMs() / 1000,
  )
  return () => {
    const { trouble, lastFailure: last } = health
    return {
      url: reports.url,
      state: trouble?.reason ?? (health.isUsable ? ('up' as const) : ('starting' as const)),
      lastFailure: last ? { atMs: last.atMs, cause: last.message } : null,
      sendsWrites,
      queue: { entries: queue.size, fill: queue.fill, waitedMs: waitedMs() },
      dropped: [...reports.dropCounts].map(([why, count]) => ({ cause: DROP_REASONS[why], count })),
    }
  }
}
