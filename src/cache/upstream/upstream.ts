import { within } from '../../concurrency/patience.js'
import { inParallel } from '../../concurrency/semaphore.js'
import type { EntryKey } from '../../store/key.js'
import type { EntryInfo } from '../../store/store.js'
import type { SendQueue } from '../../store/upstream/send-queue.js'
import { LANES } from '../../store/upstream/upstream-store.js'
import type { Cache } from '../cache.js'
import { Contents } from './contents.js'
import { Delivery } from './delivery.js'
import { Fetcher } from './fetcher.js'
import { fetchedInfo } from './marks.js'
import type { UpstreamParts } from './parts.js'
import { Prefetcher } from './prefetcher.js'
import { Rechecker } from './rechecker.js'
import { Sender } from './sender.js'
import type { UpstreamCalls } from './upstream-calls.js'

const STAT_PATIENCE_MS = 8000

/** All the work for the upstream, which the primary does for every worker. */
export function createUpstream(parts: UpstreamParts, queue: SendQueue) {
  const contents = new Contents(parts)
  const fetcher = new Fetcher(parts, contents)
  const prefetcher = new Prefetcher(parts, fetcher)
  const sender = new Sender(parts, queue)
  const rechecker = new Rechecker(parts, contents, (key) => sender.isUnsent(key))
  const calls: UpstreamCalls = {
    open: (key, use) => fetcher.open(key, use),
    copy: (key, unusable) => fetcher.copy(key, unusable),
    stat: (keys) => {
      const none = () => keys.map(() => undefined)
      return within(STAT_PATIENCE_MS, statThere(parts, keys).catch(none), none)
    },
    prefetch: (namespaces, digests) => prefetcher.start(namespaces, digests),
    recheck: (key, info) => rechecker.recheck(key, info),
    sendOn: (key, fallbacks, write) => sender.sendOn(key, fallbacks, write),
    passOnProbe: (via) => parts.upstream.health.passOn(via),
  }
  return {
    calls,
    /** Call it once the server listens, since a probe may come back to it. */
    start(cache: Cache, sendsWrites: boolean): void {
      parts.upstream.health.checkUsable().catch(() => {}) // It has reported that.
      const onLargeValue = (key: EntryKey, info: EntryInfo) => rechecker.learnVersion(key, info)
      if (sendsWrites) sender.start(new Delivery(parts, contents, cache, onLargeValue))
    },
    flush: (deadline: AbortSignal) => sender.flush(deadline),
    /** Call it after the last request, and before the cache closes. */
    async close(deadline: AbortSignal): Promise<void> {
      await sender.flush(deadline)
      sender.stop()
      parts.upstream.close()
      await Promise.all([sender.ended(), prefetcher.idle(), fetcher.idle()])
    },
  }
}

async function statThere({ upstream }: UpstreamParts, keys: readonly EntryKey[]) {
  const [first] = keys
  if (first?.kind === 'cas') {
    const hashes = keys.map(({ name }) => name)
    const sizes = await upstream.blobSizes(first.namespace, hashes)
    return sizes.map((bytes) => (bytes === undefined ? undefined : fetchedInfo('cas', bytes)))
  }
  return inParallel(keys, LANES.ofOneCall, async (key) => {
    const there = await upstream.head(key)
    if (there?.logicalBytes === undefined) return undefined
    return fetchedInfo(key.kind, there.logicalBytes, there)
  })
}
