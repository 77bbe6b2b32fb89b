import { setTimeout } from 'node:timers/promises'

/** A count and not a set: a busy Set keeps finished requests alive until a full collection. */
export interface InFlight {
  requests: number
}

export async function finished(inFlight: InFlight, deadline: AbortSignal): Promise<void> {
  while (inFlight.requests > 0 && !deadline.aborted) await setTimeout(10)
}
