import { setTimeout } from 'node:timers/promises'
import { isPassing, Refusal } from './failure.js'

export interface RetryPolicy {
  attempts: number
  firstPauseMs: number
  /** For all pauses together. A server that asks for more is not tried again. */
  maxWaitMs: number
  /** Which errors are worth another attempt. The default is those that are passing. */
  when?: (error: unknown) => boolean
}

/** It doubles each time, and varies so that those who failed together do not return together. */
export function backoffMs(firstMs: number, earlierPauses: number, maxMs = Infinity): number {
  return Math.min(maxMs, firstMs * 2 ** earlierPauses) * (0.5 + Math.random() / 2)
}

export function askedPauseMs(error: unknown): number {
  if (error instanceof Refusal) return error.retryAfterMs ?? 0
  return error instanceof Error ? askedPauseMs(error.cause) : 0
}

/** It throws the last attempt's error, also when the signal ends a pause. */
export async function retrying<Result>(
  { attempts, firstPauseMs, maxWaitMs, when = isPassing }: RetryPolicy,
  attempt: () => Promise<Result>,
  signal?: AbortSignal,
): Promise<Result> {
  for (let pauses = 0, waitMs = 0; ; pauses++) {
    try {
      return await attempt()
    } catch (error) {
      const pauseMs = askedPauseMs(error) + backoffMs(firstPauseMs, pauses)
      waitMs += pauseMs
      if (pauses + 1 >= attempts || waitMs > maxWaitMs || !when(error)) throw error
      await setTimeout(pauseMs, undefined, { signal }).catch(() => Promise.reject(error))
    }
  }
}
