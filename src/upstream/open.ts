import { blobLimits } from '../cache/blob-limits.js'
import type { Cache } from '../cache/cache.js'
import { fallbacksOf } from '../cache/fallbacks.js'
import type { MemoryBudget } from '../cache/memory-budget.js'
import type { RemovalCalls } from '../cache/removals/removal.js'
import type { RemovalLog } from '../cache/removals/removal-log.js'
import { type Config, cachePolicyOf } from '../config/schema.js'
import { upstreamToken } from '../config/upstream-schema.js'
import type { Codec } from '../content/codec.js'
import type { Store } from '../store/store.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import type { UpstreamCalls } from './calls.js'
import { Contents } from './fetching/contents.js'
import { Fetcher } from './fetching/fetcher.js'
import { Prefetcher } from './fetching/prefetcher.js'
import { Rechecker } from './fetching/rechecker.js'
import { Health } from './link/health.js'
import { Link } from './link/link.js'
import { UpstreamStore } from './link/upstream-store.js'
import { Marks, shownUpstream } from './marks.js'
import type { UpstreamParts } from './parts.js'
import { Follower } from './removals/follower.js'
import { Remover } from './removals/remover.js'
import { UpstreamReporter } from './reports.js'
import { Delivery } from './sending/delivery.js'
import { Dispatch } from './sending/dispatch.js'
import { SendQueue } from './sending/send-queue.js'
import { Sender } from './sending/sender.js'

export type OpenUpstream = Awaited<ReturnType<typeof openUpstream>>

interface Here {
  config: Config
  store: Store
  codec: Codec
  memory: MemoryBudget
  removals: RemovalLog
}

/** All the work for the upstream, which the primary does for every worker. It asks nothing yet. */
export async function openUpstream(url: string, { config, ...here }: Here, telemetry: Telemetry) {
  const { storage, upstream: settings } = config
  const { store, removals: log } = here
  const { entries } = store
  const reports = new UpstreamReporter(telemetry, shownUpstream(url))
  const warning = (message: string): void => reports.warning(message)
  const link = new Link(url, () => upstreamToken(settings), warning)
  const health = new Health(link, settings.max_age, reports)
  const marks = new Marks(url)
  const queue = new SendQueue(marks.id, store.folderSpace, warning)
  const room = blobLimits(cachePolicyOf(config), Infinity, entries)
  const parts: UpstreamParts = {
    ...here,
    store: entries,
    upstream: new UpstreamStore(link, health, reports, settings.namespace),
    marks,
    queue,
    reports,
    isShared: store.documents.areShared,
    digests: storage.digests,
    blobLimit: blobLimits(cachePolicyOf(config), storage.max_blob_size, entries),
    roomBytes: (namespace) => room(namespace).bytes,
    maxAgeMs: settings.max_age,
    sendsWrites: settings.write,
    fallbacksOf: (namespace) => fallbacksOf(config.namespaces, namespace, () => true),
    hasCredential: () => link.hasCredential,
  }
  const contents = new Contents(parts)
  const fetcher = new Fetcher(parts, contents)
  const prefetcher = new Prefetcher(parts, fetcher)
  const follower = new Follower(parts, () => link.credentialId)
  const remover = new Remover(parts)
  const sender = new Sender(parts, follower)
  const rechecker = new Rechecker(parts, contents, sender)
  for (let damaged = await queue.load(); damaged > 0; damaged--) reports.dropped('damaged')
  await follower.load()
  health.listener = follower
  health.onUsable = () => {
    sender.pump()
    void remover.catchUp()
  }

  const calls: UpstreamCalls = {
    assure: () => follower.assure(),
    open: (...args) => fetcher.open(...args),
    copy: (...args) => fetcher.copy(...args),
    stat: (keys) => contents.stat(keys),
    prefetch: (...args) => prefetcher.start(...args),
    recheck: (...args) => rechecker.recheck(...args),
    sendOn: (...args) => sender.sendOn(...args),
    bar: (...args) => remover.bar(...args),
    passOn: (...args) => remover.passOn(...args),
    passOnDeletes: (key) => remover.passOnDeletes(key),
    async passOnProbe(via, wantsNews) {
      const refusal = await health.passOn(via)
      if (!refusal && wantsNews) await follower.assure()
      return refusal
    },
  }
  const removals: RemovalCalls = {
    record: (removal) => remover.record(removal),
    isRemoved: (candidate) => log.isRemoved(candidate),
    settle: (candidate) => log.settle(candidate),
  }
  const warnOfQueue = (message: string): void => {
    if (queue.size > 0) telemetry.log.warn({ entries: queue.size }, message)
  }
  return {
    calls,
    /** The cache's rules are to call these in place of the log's own. */
    removals,
    status: reports.watch(health, queue, settings.write),
    /** Call it once the server listens, since a probe may come back to it. */
    start(cache: Cache): void {
      health.checkUsable().catch(() => {}) // It has reported that.
      if (!settings.write)
        warnOfQueue('writes wait for the upstream until upstream.write is on again')
      sender.start(new Dispatch(parts, new Delivery(parts, contents, cache), follower, remover))
    },
    flush: (deadline: AbortSignal) => sender.flush(deadline),
    /** Call it after the last request, and before the cache closes. */
    async close(deadline: AbortSignal): Promise<void> {
      await sender.flush(deadline)
      sender.stop()
      parts.upstream.close()
      await Promise.all([
        sender.ended(),
        prefetcher.idle(),
        fetcher.idle(),
        health.idle(),
        remover.catchUp(),
      ])
      await follower.stop()
      const fate = store.folderSpace ? 'wait for the next start' : 'are lost with this process'
      warnOfQueue(`writes that the upstream has not had ${fate}`)
    },
  }
}
