import type { Logger } from './logger.js'
import type { Metrics } from './metrics.js'

/** Where what happens is told: to Prometheus and to the log. */
export interface Telemetry {
  metrics: Metrics
  log: Logger
}
