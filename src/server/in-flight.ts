import { setTimeout } from 'node:timers/promises'

/** A count and not a set: a busy Set keeps finished requests alive until a full collection. */
export interface InFlight {
  requests: number
}

export async function finished(inFlight: InFlight, deadline: AbortSignal): Promise<void> {
  while (inFlight.requests > 0 && !deadline.aborted) await setTimeout(10)
}

/** Nobody serves between the closing of the ports and the next start, so this is short. */
export const LAST_CALLS_MS = 500

/** Aborted after `ms`, or with `cut`. `AbortSignal.any` would let a timeout's signal be collected. */
export function deadlineAfter(ms: number, cut: AbortSignal): AbortSignal {
  const ending = new AbortController()
  globalThis.setTimeout(() => ending.abort(), ms).unref()
  if (cut.aborted) ending.abort()
  cut.addEventListener('abort', () => ending.abort())
  return ending.signal
}
