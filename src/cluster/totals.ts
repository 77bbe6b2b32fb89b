import { setTimeout } from 'node:timers/promises'
import type { HistoryWriter } from '../dashboard/history/history-writer.js'
import { countsIn, type MetricValues, sumOfMetrics, valuesIn } from '../telemetry/metric-sums.js'
import type { Metrics } from '../telemetry/metrics.js'
import type { WorkerProcess } from './worker-process.js'

/** A worker that dies takes what it has counted in this time with it. */
const COLLECT_MS = 5000
/** After this, a worker's last report stands in for its next. */
const WAIT_MS = 1000

/** Adds what the further workers count to the primary's metrics and history. */
export class Totals {
  readonly #reported = new Map<WorkerProcess, MetricValues>()
  /** What dead workers counted, so that no counter ever falls. */
  #ofTheDead: MetricValues = []
  #flushPrimary: (() => Promise<void>) | undefined
  readonly #timer = setInterval(() => void this.collect(), COLLECT_MS).unref()

  constructor(
    private readonly metrics: Metrics,
    private readonly historyWriter: HistoryWriter,
  ) {}

  /** `flush` passes on what the primary holds back as a worker, as a further worker's report does. */
  addPrimary(flush: () => Promise<void>): void {
    this.#flushPrimary = flush
  }

  add(worker: WorkerProcess): void {
    this.#reported.set(worker, [])
    void worker.ended.then(() => {
      this.#ofTheDead.push(...countsIn(this.#reported.get(worker) ?? []))
      this.#reported.delete(worker)
      void this.#compact()
    })
  }

  async collect(): Promise<void> {
    const own = this.#flushPrimary?.()
    if (this.#reported.size === 0) return own
    const reports = Array.from(this.#reported.keys(), async (worker) => {
      const { metrics, activity } = await worker.calls.report()
      if (this.#reported.has(worker)) this.#reported.set(worker, metrics)
      if (activity) this.historyWriter.add(activity)
    })
    await Promise.race([
      Promise.allSettled([own, ...reports]),
      setTimeout(WAIT_MS, 0, { ref: false }),
    ])
  }

  async metricsText(): Promise<string> {
    const { registry } = this.metrics
    if (this.#reported.size + this.#ofTheDead.length === 0) return registry.metrics()
    await this.collect()
    const own = await valuesIn(registry)
    // The primary's say which metrics there are: it may have none of its process.
    const names = new Set(own.map(({ name }) => name))
    const others = [...this.#reported.values(), this.#ofTheDead].flat()
    return sumOfMetrics([...own, ...others.filter(({ name }) => names.has(name))]).metrics()
  }

  async close(): Promise<void> {
    clearInterval(this.#timer)
    await this.collect()
  }

  async #compact(): Promise<void> {
    const { length } = this.#ofTheDead
    const sums = await valuesIn(sumOfMetrics(this.#ofTheDead))
    if (this.#ofTheDead.length === length) this.#ofTheDead = sums
  }
}
