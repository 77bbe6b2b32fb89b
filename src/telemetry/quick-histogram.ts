import type { Metric, Registry } from 'prom-client'

interface Series {
  labels: Record<string, string>
  /** One for each bound, and one for what is beyond them all. */
  counts: Float64Array
  sum: number
}

/** A histogram that resolves its labels once. prom-client's takes a twentieth of a hit for that. */
export class QuickHistogram {
  readonly type = 'histogram'
  readonly aggregator = 'sum'
  readonly #series = new Map<string, Series>()

  constructor(
    readonly name: string,
    readonly help: string,
    private readonly bounds: readonly number[],
    registry: Registry,
  ) {
    // A registry asks a metric for nothing but `get`.
    registry.registerMetric(this as unknown as Metric)
  }

  /** Returns the function that observes a value with these labels. */
  observer(labels: Series['labels']): (value: number) => void {
    const { bounds } = this
    const key = JSON.stringify(labels)
    const series = this.#series.get(key) ?? {
      labels,
      counts: new Float64Array(bounds.length + 1),
      sum: 0,
    }
    this.#series.set(key, series)
    return (value) => {
      let at = 0
      while (value > (bounds[at] ?? Infinity)) at++
      series.counts[at] = (series.counts[at] ?? 0) + 1
      series.sum += value
    }
  }

  async get() {
    const { name, help, type, aggregator } = this
    const values = [...this.#series.values()].flatMap(({ labels, counts, sum }) => {
      let count = 0
      const buckets = Array.from(counts, (more, at) => {
        count += more
        const le = this.bounds[at] ?? '+Inf'
        return { metricName: `${name}_bucket`, labels: { le, ...labels }, value: count }
      })
      const total = (suffix: string, value: number) => ({
        metricName: name + suffix,
        labels,
        value,
      })
      return count === 0 ? [] : [...buckets, total('_sum', sum), total('_count', count)]
    })
    return { name, help, type, aggregator, values }
  }
}
