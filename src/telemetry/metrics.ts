import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from 'prom-client'
import { REFUSAL_REASONS } from '../auth/identity.js'
import type { RuleUse } from '../store/eviction/namespace-rules.js'
import type { NamespaceRule } from '../store/eviction/policy.js'
import type { Usage } from '../store/status.js'

const PREFIX = 'aria_cache_'
const [MINUTE, HOUR, DAY] = [60, 3600, 86_400]

/** Plain numbers, since prom-client checks and hashes the labels on every increment. */
export interface Tally {
  hits: number
  misses: number
  receivedBytes: number
  sentBytes: number
}

/** Why the server could not do what a sound request asked. `internal` is an unexpected error. */
export const FAILURE_CAUSES = [
  'unavailable',
  'no-room',
  'too-large',
  'too-frequent',
  'corrupt',
  'internal',
] as const

type RequestLabels = { protocol: string; operation: string }

/** Every label takes its values from a fixed set: none holds a key, a token's name or a client's text. */
export class Metrics {
  readonly registry = new Registry()

  readonly #tallies: Record<string, Record<string, Tally>> = {}
  readonly #statuses: { labels: RequestLabels; counts: Map<string | number, number> }[] = []
  readonly #requestSeconds = new Histogram({
    name: `${PREFIX}request_duration_seconds`,
    help: 'Time from the start of a cache request to the end of its response',
    labelNames: ['protocol', 'operation'],
    buckets: [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30, 300],
    registers: [this.registry],
  })

  readonly incompleteResults = this.counter(
    'incomplete_results_total',
    'AC misses where the result exists but a blob that it needs does not',
  )
  readonly evictions = this.counter('evictions_total', 'Entries evicted', 'reason')
  readonly evictedBytes = this.counter('evicted_bytes_total', 'Stored bytes evicted', 'reason')
  readonly evictedAgeSeconds = new Histogram({
    name: `${PREFIX}evicted_age_seconds`,
    help: 'How long evicted entries had gone unused',
    buckets: [MINUTE, 10 * MINUTE, HOUR, 3 * HOUR, 12 * HOUR, DAY, 3 * DAY, 7 * DAY, 30 * DAY],
    registers: [this.registry],
  })
  readonly digestMismatches = this.counter(
    'digest_mismatches_total',
    'Uploads refused because their content did not match their hash',
  )
  readonly splicedBytes = this.counter('spliced_bytes_total', 'Blobs stored as lists of chunks')
  readonly chunkSavedBytes = this.counter(
    'chunk_saved_bytes_total',
    'The part of spliced blobs that was neither uploaded nor stored again, uncompressed',
  )
  readonly corruptEntries = this.counter(
    'corrupt_entries_total',
    'Entries found damaged and removed',
  )
  readonly conflicts = this.counter(
    'ac_conflicts_total',
    'Results that differed from the one stored for the same action',
  )
  readonly purgedEntries = this.counter('purged_entries_total', 'Entries deleted by purges')
  readonly authFailures = this.counter('auth_failures_total', 'Requests refused access', 'reason')
  readonly failures = this.counter(
    'failures_total',
    'Reads and writes that the server could not serve, whatever the client was told',
    'cause',
  )
  readonly connectionsEnded = this.counter(
    'connections_ended_total',
    'gRPC and HTTP/2 connections that the server ended',
    'protocol',
    'reason',
  )
  readonly writerRestarts = this.counter(
    'worker_restarts_total',
    'Times that the thread that writes and evicts died and was restarted',
  )

  constructor() {
    this.#tallied('hits', 'hits_total', 'Lookups that found an entry')
    this.#tallied('misses', 'misses_total', 'Lookups that found none')
    this.#tallied('receivedBytes', 'received_bytes_total', 'Content received, as on the wire')
    this.#tallied('sentBytes', 'sent_bytes_total', 'Content sent, as on the wire')
    const help = 'Finished cache requests, by their true status code or "aborted"'
    const labelNames = ['protocol', 'operation', 'code']
    this.#collected(Counter, 'requests_total', help, labelNames, (counter) => {
      for (const { labels, counts } of this.#statuses) {
        for (const [code, count] of counts) counter.inc({ ...labels, code }, count)
      }
    })
    for (const reason of ['size', 'ttl']) {
      this.evictions.inc({ reason }, 0)
      this.evictedBytes.inc({ reason }, 0)
    }
    for (const cause of FAILURE_CAUSES) this.failures.inc({ cause }, 0)
    for (const reason of REFUSAL_REASONS) {
      this.authFailures.inc({ reason }, 0)
    }
  }

  /** Its series start at zero when it is first asked for, so that `rate()` sees every increase. */
  tally(protocol: string, kind: string): Tally {
    this.#tallies[protocol] ??= {}
    const byKind = this.#tallies[protocol]
    byKind[kind] ??= { hits: 0, misses: 0, receivedBytes: 0, sentBytes: 0 }
    return byKind[kind]
  }

  /** Returns the function that records a finished request's status and duration. */
  requestRecorder(
    protocol: string,
    operation: string,
  ): (code: string | number, ms: number) => void {
    const labels = { protocol, operation }
    const counts = new Map<string | number, number>()
    this.#statuses.push({ labels, counts })
    return (code, ms) => {
      counts.set(code, (counts.get(code) ?? 0) + 1)
      this.#requestSeconds.observe(labels, ms / 1000)
    }
  }

  watchUsage(usage: () => Usage): void {
    this.gauge('entries', 'Entries in the store', () => usage().entries)
    this.gauge('stored_bytes', 'Space that the store occupies', () => usage().storedBytes)
    this.gauge('logical_bytes', 'Uncompressed size of all entries', () => usage().logicalBytes)
    this.gauge('max_bytes', 'The size that the store stays within', () => usage().maxBytes)
  }

  /** The label is the rule's `match`, so there are as many series as the config has rules. */
  watchRules(rules: readonly NamespaceRule[], uses: () => readonly RuleUse[]): void {
    const gauge = (name: string, help: string, read: (at: number) => number | undefined): void =>
      this.gauges(`namespace_${name}`, help, 'match', () =>
        rules.map(({ match }, at) => [match, read(at)]),
      )
    gauge('entries', "Entries in a rule's namespaces", (at) => uses()[at]?.entries)
    gauge('stored_bytes', "Space that a rule's entries occupy", (at) => uses()[at]?.storedBytes)
    gauge('max_bytes', "A rule's max_size", (at) => rules[at]?.maxBytes)
  }

  /** Adds Node's CPU, memory and event loop series. Their observers last as long as the process. */
  watchProcess(): void {
    collectDefaultMetrics({ register: this.registry, prefix: PREFIX })
    // promtool refuses gauges with a counter's suffix, and each has a twin without it.
    for (const name of ['handles', 'requests', 'resources']) {
      this.registry.removeSingleMetric(`${PREFIX}nodejs_active_${name}_total`)
    }
  }

  gauge(name: string, help: string, read: () => number): void {
    this.#collected(Gauge, name, help, [], (gauge) => gauge.set(read()))
  }

  /** A series for each value of a label, where `read` has a number for it. */
  gauges(name: string, help: string, label: string, read: () => [string, number?][]): void {
    this.#collected(Gauge, name, help, [label], (gauge) => {
      for (const [of, value] of read()) if (value !== undefined) gauge.set({ [label]: of }, value)
    })
  }

  #tallied(field: keyof Tally, name: string, help: string): void {
    this.#collected(Counter, name, help, ['protocol', 'kind'], (counter) => {
      for (const [protocol, byKind] of Object.entries(this.#tallies)) {
        for (const [kind, tally] of Object.entries(byKind)) {
          counter.inc({ protocol, kind }, tally[field])
        }
      }
    })
  }

  /** A metric that `fill` sets afresh for each scrape. */
  #collected<Metric extends Counter | Gauge>(
    Kind: new (options: { name: string; help: string }) => Metric,
    name: string,
    help: string,
    labelNames: string[],
    fill: (metric: Metric) => void,
  ): void {
    const collect = (): void => {
      metric.reset()
      fill(metric)
    }
    const options = { name: PREFIX + name, help, labelNames, registers: [this.registry], collect }
    const metric = new Kind(options)
  }

  counter<Label extends string>(name: string, help: string, ...labelNames: Label[]) {
    return new Counter<Label>({ name: PREFIX + name, help, labelNames, registers: [this.registry] })
  }
}
