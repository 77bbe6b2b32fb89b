import { AccessRefused } from '../auth/identity.js'
import { CacheError, messageOf } from '../errors.js'
import type { Logger } from '../telemetry/logger.js'
import { FAILURE_CAUSES, type Metrics } from '../telemetry/metrics.js'

/** An outage fails every request in the same way, and must not flood the log. */
const REPEAT_MS = 1000

/**
 * Returns the function that counts and logs a request's failure, in any protocol. The client may be
 * told only of a miss, so this is where an operator learns of it.
 */
export function failureReporter(metrics: Metrics, log: Logger): (error: unknown) => void {
  const quietUntilMs = new Map<string, number>()
  return (error) => {
    if (error instanceof AccessRefused) return metrics.authFailures.inc({ reason: error.reason })
    if (!(error instanceof CacheError)) {
      metrics.failures.inc({ cause: 'internal' })
      return log.error({ err: error }, 'a request failed unexpectedly')
    }
    const cause = FAILURE_CAUSES.find((one) => one === error.code)
    if (!cause) return
    metrics.failures.inc({ cause })
    if (performance.now() < (quietUntilMs.get(cause) ?? 0)) return
    quietUntilMs.set(cause, performance.now() + REPEAT_MS)
    log.warn({ cause: error.cause ? messageOf(error.cause) : undefined }, error.message)
  }
}
