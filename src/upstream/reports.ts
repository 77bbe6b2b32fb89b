/** Takes what happens on the way to the upstream to the metrics, the log and the dashboard. */

import { describeKey, type EntryKey } from '../store/key.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import { TROUBLES, type UpstreamEvents, type UpstreamFailure } from './link/failure.js'
import type { Health } from './link/health.js'
import { DROP_REASONS, type DropReason, type UpstreamReports } from './parts.js'
import type { SendQueue } from './sending/send-queue.js'

/** An outage fails every request in the same way, and must not flood the log. */
const REPEAT_MS = 10_000

export class UpstreamReporter implements UpstreamEvents, UpstreamReports {
  readonly #requests
  readonly #drops
  readonly #dropCounts = new Map<DropReason, number>()
  readonly #quietUntilMs = new Map<string, number>()

  constructor(
    private readonly telemetry: Telemetry,
    private readonly url: string,
  ) {
    const { metrics } = telemetry
    const requestsHelp = 'Requests for entries of the upstream'
    this.#requests = metrics.counter('upstream_requests_total', requestsHelp, 'method', 'outcome')
    const dropsHelp = 'Writes that were acknowledged here and will not reach the upstream'
    this.#drops = metrics.counter('upstream_dropped_total', dropsHelp, 'reason')
    for (const reason of Object.keys(DROP_REASONS)) this.#drops.inc({ reason }, 0)
  }

  asked(method: string, outcome: string): void {
    this.#requests.inc({ method, outcome })
  }

  failed({ reason, message: cause }: UpstreamFailure): void {
    this.#warn(cause, { reason, cause }, 'a request to the upstream failed')
  }

  troubleChanged(trouble: UpstreamFailure | undefined): void {
    const { log } = this.telemetry
    const fields = { upstream: this.url, reason: trouble?.reason, cause: trouble?.message }
    if (trouble) log.error(fields, 'the upstream is not in use: what is not here is a miss')
    else log.info(fields, 'the upstream is in use again')
  }

  dropped(reason: DropReason, key?: EntryKey): void {
    const total = (this.#dropCounts.get(reason) ?? 0) + 1
    this.#dropCounts.set(reason, total)
    this.#drops.inc({ reason })
    const fields = { reason, key: key && describeKey(key), total }
    const message = `a write will not reach the upstream: ${DROP_REASONS[reason]}`
    if (!this.#warn(reason, fields, message)) this.telemetry.log.debug(fields, message)
  }

  warning(message: string): void {
    this.#warn(message.split(' ', 2).join(), {}, message)
  }

  /** Adds the gauges, and returns the function that tells the dashboard the same. */
  watch(health: Health, queue: SendQueue, sendsWrites: boolean) {
    const { metrics } = this.telemetry
    const waitedMs = (): number => Math.max(0, Date.now() - (queue.oldestMs ?? Infinity))
    metrics.gauge('upstream_up', 'Whether the upstream is in use', () => Number(health.isUsable))
    metrics.gauges('upstream_trouble', 'Why it is not', 'reason', () =>
      TROUBLES.map((reason) => [reason, Number(reason === health.trouble?.reason)]),
    )
    metrics.gauge('upstream_queue_entries', 'Writes that wait to be sent', () => queue.size)
    metrics.gauge(
      'upstream_queue_fill_ratio',
      'How near the queue is to its bound',
      () => queue.fill,
    )
    metrics.gauge(
      'upstream_queue_age_seconds',
      'How long the oldest has waited',
      () => waitedMs() / 1000,
    )
    return () => {
      const { trouble, lastFailure: last } = health
      return {
        url: this.url,
        state: trouble?.reason ?? (health.isUsable ? ('up' as const) : ('starting' as const)),
        lastFailure: last ? { atMs: last.atMs, cause: last.message } : null,
        sendsWrites,
        queue: { entries: queue.size, fill: queue.fill, waitedMs: waitedMs() },
        dropped: [...this.#dropCounts].map(([reason, count]) => ({
          cause: DROP_REASONS[reason],
          count,
        })),
      }
    }
  }

  /** Returns whether it was logged. */
  #warn(topic: string, fields: object, message: string): boolean {
    const nowMs = performance.now()
    for (const [old, untilMs] of this.#quietUntilMs)
      if (untilMs <= nowMs) this.#quietUntilMs.delete(old)
    if (this.#quietUntilMs.has(topic)) return false
    this.#quietUntilMs.set(topic, nowMs + REPEAT_MS)
    this.telemetry.log.warn({ upstream: this.url, ...fields }, message)
    return true
  }
}
