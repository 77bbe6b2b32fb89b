import { backoffMs } from '../../../net/retry.js'
import type { BucketFailure } from './failure.js'

export interface Schedule {
  /** With no answer after this long, another attempt starts beside the one that waits. */
  stallMs: number
  deadlineMs: number
  maxAttempts?: number | undefined
  /** Is asked, and asked again, before one that stalls gets another beside it. */
  mayOvertake(): boolean
  signals: readonly (AbortSignal | undefined)[]
  /** Is told of each attempt that fails or is overtaken. */
  onSetback(failure: BucketFailure): void
}

/** `isRetry` is for attempts that should not trust the connections of the earlier ones. */
export type Attempt<Output> = (abortSignal: AbortSignal, isRetry: boolean) => Promise<Output>

const MAX_ERRORS = 8
const ASK_AGAIN_MS = 100
const STALL_GROWTH = 1.25
const ERROR_PAUSE_MS = 25
const THROTTLE_PAUSE_MS = 100
const MAX_PAUSE_MS = 2000
/** A 429 is about a rate per second. */
const RATE_PAUSE_MS = 1000

/**
 * Makes attempts at a request until one gets an answer. One that stalls is left running, so that a
 * server that is only slow still gets through. Whatever goes wrong is thrown as `failureOf` makes it.
 */
export function untilAnswered<Output>(
  attempt: Attempt<Output>,
  failureOf: (cause: unknown) => BucketFailure,
  { stallMs, deadlineMs, maxAttempts = Infinity, mayOvertake, signals, onSetback }: Schedule,
): Promise<Output> {
  return new Promise((resolve, reject) => {
    const running = new Set<AbortController>()
    const counts = { attempts: 0, stalls: 0, errors: 0, throttles: 0 }
    const timeout = () => failureOf({ name: 'TimeoutError' })
    let last: BucketFailure | undefined
    let next: NodeJS.Timeout | undefined
    // An SDK ignores its signal while it waits for credentials or the rest of a reply.
    const giveUp = (): void => fail(running.size === 0 && last ? last : timeout())
    const deadline = setTimeout(giveUp, deadlineMs)

    function end(): void {
      clearTimeout(deadline)
      clearTimeout(next)
      for (const signal of signals) signal?.removeEventListener('abort', giveUp)
      for (const other of running) other.abort()
      running.clear()
    }

    function fail(failure: BucketFailure): void {
      end()
      reject(failure)
    }

    function overtake(): void {
      if (!mayOvertake()) {
        next = setTimeout(overtake, ASK_AGAIN_MS)
        return
      }
      counts.stalls++
      onSetback(timeout())
      start()
    }

    function retryAfter(failure: BucketFailure): void {
      const count = failure.isThrottled ? counts.throttles++ : counts.errors++
      const isLast = counts.errors >= MAX_ERRORS || counts.attempts >= maxAttempts
      if (!failure.isPassing || (isLast && running.size === 0)) return void fail(failure)
      last = failure
      onSetback(failure)
      clearTimeout(next)
      if (!isLast) next = setTimeout(start, pauseMs(failure, count))
    }

    function start(): void {
      const own = new AbortController()
      running.add(own)
      if (++counts.attempts < maxAttempts) {
        next = setTimeout(overtake, stallMs * STALL_GROWTH ** counts.stalls)
      }
      attempt(own.signal, counts.stalls + counts.errors > 0).then(
        (output) => {
          if (!running.delete(own)) return
          end()
          resolve(output)
        },
        (error) => running.delete(own) && retryAfter(failureOf(error)),
      )
    }

    for (const signal of signals) signal?.addEventListener('abort', giveUp)
    if (signals.some((signal) => signal?.aborted)) giveUp()
    else start()
  })
}

function pauseMs({ status, isThrottled }: BucketFailure, earlier: number): number {
  const firstMs = isThrottled ? THROTTLE_PAUSE_MS : ERROR_PAUSE_MS
  return backoffMs(firstMs, earlier, MAX_PAUSE_MS) + (status === 429 ? RATE_PAUSE_MS : 0)
}
