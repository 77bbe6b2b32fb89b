import { blobLimits } from '../cache/blob-limits.js'
import type { Cache } from '../cache/cache.js'
import { fallbacksOf } from '../cache/fallbacks.js'
import type { MemoryBudget } from '../cache/memory-budget.js'
import { createUpstream } from '../cache/upstream/upstream.js'
import { type Config, cachePolicyOf } from '../config/schema.js'
import { upstreamToken } from '../config/upstream-schema.js'
import type { Codec } from '../content/codec.js'
import type { Store } from '../store/store.js'
import { Health } from './link/health.js'
import { Link } from './link/link.js'
import { SendQueue } from './sending/send-queue.js'
import { UpstreamStore } from './link/upstream-store.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import { UpstreamReporter } from './reports.js'

export type OpenUpstream = Awaited<ReturnType<typeof openUpstream>>

/** It loads the queue, and asks nothing of the upstream yet. */
export async function openUpstream(
  url: string,
  { config, store, codec }: { config: Config; store: Store; codec: Codec },
  memory: MemoryBudget,
  telemetry: Telemetry,
) {
  const { storage, namespaces, upstream: settings } = config
  const link = new Link(url)
  const reports = new UpstreamReporter(telemetry, link.shownUrl)
  const health = new Health(link, () => upstreamToken(settings), reports)
  const queue = new SendQueue(store.folderSpace, (message) => reports.warning(message))
  for (let damaged = await queue.load(); damaged > 0; damaged--) reports.dropped('damaged')
  const hasFallbacks = (namespace: string) =>
    fallbacksOf(namespaces, namespace, () => true).length > 0
  const upstream = createUpstream(
    {
      upstream: new UpstreamStore(link, health, reports, hasFallbacks),
      store,
      isShared: store.documents.history.isShared,
      codec,
      memory,
      digests: storage.digests,
      blobLimit: blobLimits(cachePolicyOf(config), storage.max_blob_size, store),
      maxAgeMs: settings.max_age,
      reports,
    },
    queue,
  )
  const warnOfQueue = (message: string): void => {
    if (queue.size > 0) telemetry.log.warn({ entries: queue.size }, message)
  }
  return {
    calls: upstream.calls,
    status: reports.watch(health, queue, settings.write),
    /** Once the server listens. */
    start(cache: Cache): void {
      if (!settings.write)
        warnOfQueue('writes wait for the upstream until upstream.write is on again')
      upstream.start(cache, settings.write)
    },
    flush: upstream.flush,
    async close(deadline: AbortSignal): Promise<void> {
      await upstream.close(deadline)
      const fate = store.folderSpace ? 'wait for the next start' : 'are lost with this process'
      warnOfQueue(`writes that the upstream has not had ${fate}`)
    },
  }
}
