/** Takes what happens on the way to the upstream to the metrics and the log. */
import { LRUCache } from 'lru-cache'
import { messageOf } from '../errors.js'
import { describeKey, type EntryKey } from '../store/key.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import { type Trouble, UpstreamFailure } from './link/failure.js'

/** An outage fails every request in the same way, and must not flood the log. */
const QUIET = { max: 1000, ttl: 10_000 }

/** Why a write that was acknowledged here does not reach the upstream. */
export const DROP_REASONS = {
  full: 'the queue is full',
  gone: 'it was evicted or deleted here first',
  incomplete: 'a blob that it needs is neither here nor there',
  refused: 'the upstream will never accept it',
  forbidden: 'the link may not write there',
  moved: 'it was written for another upstream',
  purged: 'it was purged or deleted there first',
  conflict: 'the upstream has another result, which may be newer',
  unsupported: 'the upstream has no place for such an entry',
  damaged: "its line in the queue's file is damaged",
} as const
export type DropReason = keyof typeof DROP_REASONS

export class Reports {
  readonly dropCounts = new Map<DropReason, number>()
  readonly #requests
  readonly #drops
  readonly #loggedTopics = new LRUCache<string, true>(QUIET)

  constructor(
    private readonly telemetry: Telemetry,
    readonly url: string,
  ) {
    const { metrics } = telemetry
    const requestsHelp = 'Requests for entries of the upstream'
    this.#requests = metrics.counter('upstream_requests_total', requestsHelp, 'method', 'outcome')
    const dropsHelp = 'Writes that were acknowledged here and will not reach the upstream'
    this.#drops = metrics.counter('upstream_dropped_total', dropsHelp, 'reason')
    for (const reason of Object.keys(DROP_REASONS)) this.#drops.inc({ reason }, 0)
  }

  asked(method: string, outcome: 'found' | 'missing' | 'stored' | Trouble): void {
    this.#requests.inc({ method, outcome })
  }

  failed({ reason, message: cause }: UpstreamFailure): void {
    this.#log(cause, { reason, cause }, 'a request to the upstream failed')
  }

  /** It is no longer asked, or with undefined, it is asked again. */
  troubleChanged(trouble: UpstreamFailure | undefined): void {
    const { log } = this.telemetry
    const fields = { upstream: this.url, reason: trouble?.reason, cause: trouble?.message }
    if (trouble) log.error(fields, 'the upstream is not in use: what is not here is a miss')
    else log.info(fields, 'the upstream is in use again')
  }

  dropped(reason: DropReason, key?: EntryKey): void {
    const total = (this.dropCounts.get(reason) ?? 0) + 1
    this.dropCounts.set(reason, total)
    this.#drops.inc({ reason })
    const fields = { reason, key: key && describeKey(key), total }
    const message = `a write will not reach the upstream: ${DROP_REASONS[reason]}`
    if (!this.#log(reason, fields, message)) this.telemetry.log.debug(fields, message)
  }

  /** It leaves out the upstream's own failures, which are reported where they arise. */
  warn(what: string, error: unknown): undefined {
    const cause = error instanceof Error ? error.cause : undefined
    if (error instanceof UpstreamFailure || cause instanceof UpstreamFailure) return
    this.#log(what.split(' ', 2).join(), {}, `${what}: ${messageOf(error)}`)
  }

  /** Returns whether it was logged. */
  #log(topic: string, fields: object, message: string): boolean {
    if (this.#loggedTopics.has(topic)) return false
    this.#loggedTopics.set(topic, true)
    this.telemetry.log.warn({ upstream: this.url, ...fields }, message)
    return true
  }
}
