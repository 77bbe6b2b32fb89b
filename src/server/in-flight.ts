import { setTimeout } from 'node:timers/promises'

/** A count and not a set: a busy Set keeps finished requests alive until a full collection. */
export interface InFlight {
  requests: number
}

export async function finished(inFlight: InFlight, deadline: AbortSignal): Promise<void> {
  while (inFlight.requests > 0 && !deadline.aborted) await setTimeout(10)
}

/** Nobody serves between the closing of the ports and the next start, so this is short. */
const LAST_CALLS_MS = 500

/** When to cut the requests that came while the server was stopping, unless `cut` comes first. */
export function lastCallsDeadline(cut: AbortSignal): AbortSignal {
  const ending = new AbortController()
  globalThis.setTimeout(() => ending.abort(), LAST_CALLS_MS).unref()
  if (cut.aborted) ending.abort()
  cut.addEventListener('abort', () => ending.abort())
  return ending.signal
}
