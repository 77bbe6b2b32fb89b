import { setMaxListeners } from 'node:events'
import { systemCode } from '../../../errors.js'
import type { Answer } from '../../../net/answer.js'
import { Connector } from '../../../net/connector.js'
import { NetFailure } from '../../../net/failure.js'
import { HttpClient, type Request } from '../../../net/http-client.js'
import { netSettingsOf } from '../../../net/settings.js'
import { type Attempt, untilAnswered } from './attempts.js'
import type { BucketFailure } from './failure.js'

/** What every driver is given. */
export interface DriverOptions {
  prefix: string
  endpoint?: string
  allowsVersioning?: boolean
  /** For one small request, with its retries. */
  timeoutMs: number
  onRequest(operation: string, outcome: 'ok' | 'retried' | 'error'): void
}

export interface Patience {
  timeoutMs?: number
  /** How long the work itself may take, beyond that of a small request. */
  workMs?: number
  signal?: AbortSignal
  maxAttempts?: number
  /** It arises when the request is sent again although an earlier attempt may have taken effect. */
  doubt?: { hasArisen: boolean }
}

/** How an SDK's request is sent. */
export type Send = (request: Omit<Request, 'stallMs'>) => Promise<Answer>

const STALL_MS = 2000
const RATE_LIMIT_MS = 60_000
/** Large requests are also slow when the link is busy, and sending them all again would choke it. */
const BULKY = { workMs: 100, repeatedAtOnce: 2 }
const SLOW_BYTES_PER_MS = 1024
const IDLE_MS = 50_000
/** Each request has a shorter deadline of its own, which depends on its size. */
const LONGEST_STALL_MS = 3_600_000
const READS = /^(Get|List|Read)/

/** How long so many bytes take at a slow rate. */
export function transferMs(bytes: number): number {
  return bytes / SLOW_BYTES_PER_MS
}

/** The way to a service, with retries and a deadline on every request, and the service's own clock. */
export class Connection {
  /** After so long without an answer, a small request is sent again. */
  readonly stallMs: number
  readonly connector = new Connector(netSettingsOf())
  // Callers bound their own concurrency. A cap here would let slow downloads starve the rest.
  readonly #pooled = new HttpClient(this.connector, { idleMs: IDLE_MS, neverResends: true })
  /** Whatever stalled one connection may have stalled the others in the pool. */
  readonly #unpooled = new HttpClient(this.connector)
  readonly #closing = new AbortController()
  #rateLimitedAt = -Infinity
  #bulkyRepeats = 0
  #dateMs = Date.now()
  #dateSeenAt = performance.now()

  constructor(
    readonly options: DriverOptions,
    readonly Failure: new (operation: string, cause: unknown) => BucketFailure,
  ) {
    setMaxListeners(0, this.#closing.signal)
    this.stallMs = Math.min(STALL_MS, options.timeoutMs / 3)
  }

  /** Whether a write has lately got a 429, as on a server that limits the writes to one key. */
  get isRateLimited(): boolean {
    return performance.now() - this.#rateLimitedAt < RATE_LIMIT_MS
  }

  /** By the Date header of the service's answers. */
  nowMs(): number {
    return this.#dateMs + (performance.now() - this.#dateSeenAt)
  }

  /** For an SDK, so that its requests take the way that all others do. */
  sender(isRetry: boolean): Send {
    const send = sendingBy(isRetry ? this.#unpooled : this.#pooled, LONGEST_STALL_MS)
    return async (request) => {
      const answer = await send(request)
      this.#noteDate(answer.headers.date)
      return answer
    }
  }

  /** Runs one SDK call, as often as it takes. Whatever goes wrong is thrown as a BucketFailure. */
  async call<Output>(
    operation: string,
    attempt: Attempt<Output>,
    patience: Patience = {},
  ): Promise<Output> {
    const { timeoutMs = this.options.timeoutMs, workMs = 0, signal, maxAttempts } = patience
    const { onRequest } = this.options
    let isBulkyRepeat = false
    const mayOvertake = (): boolean => {
      if (workMs < BULKY.workMs || isBulkyRepeat) return true
      isBulkyRepeat = this.#bulkyRepeats < BULKY.repeatedAtOnce
      if (isBulkyRepeat) this.#bulkyRepeats++
      return isBulkyRepeat
    }
    try {
      const output = await untilAnswered(attempt, (cause) => new this.Failure(operation, cause), {
        stallMs: this.stallMs + workMs,
        deadlineMs: timeoutMs + 2 * workMs,
        maxAttempts,
        mayOvertake,
        signals: [signal, this.#closing.signal],
        onSetback: ({ status }) => {
          onRequest(operation, 'retried')
          if (status !== 429 && patience.doubt) patience.doubt.hasArisen = true
          if (status === 429 && !READS.test(operation)) this.#rateLimitedAt = performance.now()
        },
      })
      onRequest(operation, 'ok')
      return output
    } catch (error) {
      const { isMissingKey, isRefusedByCondition } = error as BucketFailure
      onRequest(operation, isMissingKey || isRefusedByCondition ? 'ok' : 'error')
      throw error
    } finally {
      if (isBulkyRepeat) this.#bulkyRepeats--
    }
  }

  close(): void {
    this.#closing.abort()
    this.#pooled.close()
    this.#unpooled.close()
  }

  #noteDate(header: string | undefined): void {
    const dateMs = Date.parse(header ?? '')
    // The header is rounded down to a second, so the latest estimate within that is the best.
    const leadMs = this.nowMs() - dateMs
    if (Number.isNaN(dateMs) || (leadMs >= 0 && leadMs < 1000)) return
    this.#dateMs = dateMs
    this.#dateSeenAt = performance.now()
  }
}

export function sendingBy(client: HttpClient, stallMs: number): Send {
  return (request) => client.request({ ...request, stallMs }).catch(throwWithCode)
}

/** SDKs and BucketFailure tell by a code whether to try again. */
export function throwWithCode(failure: unknown): never {
  if (!(failure instanceof NetFailure)) throw failure
  const codes = { passing: 'ECONNRESET', silent: 'ETIMEDOUT', lasting: 'CannotConnect' }
  throw Object.assign(failure, { code: systemCode(failure.cause) ?? codes[failure.kind] })
}
