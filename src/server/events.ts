/** Takes what the cache and the store report to the metrics, the log and the dashboard. */
import type { Caller, Protocol } from '../cache/caller.js'
import type { CacheEvents, Moved } from '../cache/events.js'
import type { Config } from '../config/schema.js'
import { Activity, firstOutputs } from '../dashboard/history/activity.js'
import type { Kind } from '../store/key.js'
import type { StoreEvents } from '../store/status.js'
import { createLogger, type DestinationStream } from '../telemetry/logger.js'
import { Metrics } from '../telemetry/metrics.js'
import type { Telemetry } from '../telemetry/telemetry.js'

export interface Observers extends Telemetry {
  activity: Activity
}

export async function createObservers(
  settings: Config['log'],
  logTo?: DestinationStream,
): Promise<Observers> {
  return {
    metrics: new Metrics(),
    log: await createLogger(settings, logTo),
    activity: new Activity(),
  }
}

export function reportCacheEvents(
  { metrics, log, activity }: Observers,
  policy: string,
): CacheEvents {
  return {
    lookedUp(caller, kind, outcome) {
      metrics.tally(caller.protocol, kind)[outcome]++
      // Blobs are fetched only after a hit, so they would flatter the hit rate.
      if (kind !== 'cas') activity.figuresOf(caller)[outcome]++
    },
    savedTime: (caller, durationMs) => activity.saved(caller, durationMs),
    incompleteResult: () => metrics.incompleteResults.inc(),
    spliced(caller, blobBytes, savedBytes) {
      metrics.splicedBytes.inc(blobBytes)
      metrics.chunkSavedBytes.inc(savedBytes)
      activity.figuresOf(caller).savedBytes += savedBytes
    },
    digestMismatch: () => metrics.digestMismatches.inc(),
    conflict({ by, ...where }) {
      const finding = { ...where, outputs: firstOutputs(where.outputs) }
      metrics.conflicts.inc()
      activity.found('conflicts', { ...finding, by })
      log.warn(
        { ...finding, writers: by, policy },
        'non-deterministic action: a second result differs from the first',
      )
    },
  }
}

export function reportStoreEvents({ metrics, log, activity }: Observers): StoreEvents {
  return {
    evicted(reason, agesMs, bytes) {
      metrics.evictions.inc({ reason }, agesMs.length)
      metrics.evictedBytes.inc({ reason }, bytes)
      activity.evicted(agesMs)
      for (const ageMs of agesMs) metrics.evictedAgeSeconds.observe(ageMs / 1000)
    },
    corrupt(entries, detail) {
      metrics.corruptEntries.inc(entries)
      log.error({ entries, detail }, 'removed corrupt entries')
    },
    writerRestarted(cause) {
      metrics.writerRestarts.inc()
      log.error({ cause }, 'the writer thread died: restarting it')
    },
    warning: (message) => log.warn(message),
  }
}

/** Returns the function that counts a finished request's content. A refused one has no caller. */
export function trafficCounter(
  { metrics, activity }: Observers,
  protocol: Protocol,
  kind: Kind,
): (caller: Caller | undefined, moved: Moved) => void {
  const tally = metrics.tally(protocol, kind)
  return (caller, { receivedBytes, sentBytes }) => {
    tally.receivedBytes += receivedBytes
    tally.sentBytes += sentBytes
    if (!caller || receivedBytes + sentBytes === 0) return
    const figures = activity.figuresOf(caller)
    figures.receivedBytes += receivedBytes
    figures.sentBytes += sentBytes
  }
}
