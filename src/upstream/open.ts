import type { Cache } from '../cache/cache.js'
import type { RemovalCalls } from '../cache/removals/removal.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import type { UpstreamCalls } from './calls.js'
import { Contents } from './fetching/contents.js'
import { Fetcher } from './fetching/fetcher.js'
import { Prefetcher } from './fetching/prefetcher.js'
import { Rechecker } from './fetching/rechecker.js'
import { type Here, partsFor } from './parts.js'
import { Follower } from './removals/follower.js'
import { Remover } from './removals/remover.js'
import { Delivery } from './sending/delivery.js'
import { Dispatch } from './sending/dispatch.js'
import { Sender } from './sending/sender.js'
import { watchStatus } from './status.js'

export type OpenUpstream = Awaited<ReturnType<typeof openUpstream>>

/** All the work for the upstream, which the primary does for every worker. It asks nothing yet. */
export async function openUpstream(url: string, here: Here, telemetry: Telemetry) {
  const parts = partsFor(url, here, telemetry)
  const { link, health, queue, removals: log } = parts
  const contents = new Contents(parts)
  const fetcher = new Fetcher(parts, contents)
  const prefetcher = new Prefetcher(parts, fetcher)
  const follower = new Follower(parts)
  const remover = new Remover(parts)
  const sender = new Sender(parts, follower)
  const rechecker = new Rechecker(parts, contents, sender)
  await queue.load()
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
    copySpliced: (...args) => fetcher.copySpliced(...args),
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
    status: watchStatus(parts, telemetry),
    /** Call it once the server listens, since a probe may come back to it. */
    start(cache: Cache): void {
      health.checkUsable().catch(() => {}) // It has reported that.
      if (!parts.sendsWrites)
        warnOfQueue('writes wait for the upstream until upstream.write is on again')
      sender.start(new Dispatch(parts, new Delivery(parts, contents, cache), follower, remover))
    },
    flush: (deadline: AbortSignal) => sender.flush(deadline),
    /** Call it after the last request, and before the cache closes. */
    async close(deadline: AbortSignal): Promise<void> {
      await sender.flush(deadline)
      link.close()
      await Promise.all([
        health.stop(),
        sender.stop(),
        prefetcher.idle(),
        fetcher.idle(),
        remover.catchUp(),
      ])
      await follower.stop()
      const fate = here.store.folderSpace ? 'wait for the next start' : 'are lost with this process'
      warnOfQueue(`writes that the upstream has not had ${fate}`)
    },
  }
}
