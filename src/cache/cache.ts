import { KeyedMutex } from '../concurrency/keyed-mutex.js'
import type { Codec } from '../content/codec.js'
import type { Entries } from '../store/entries.js'
import type { EvictionPolicy } from '../store/eviction/policy.js'
import { blobLimits } from './blob-limits.js'
import { Savings, type SavingsCalls } from './chunks/savings.js'
import { SplicedEntries } from './chunks/spliced-entries.js'
import type { CacheContext } from './context.js'
import type { CacheEvents } from './events.js'
import { MemoryBudget } from './memory-budget.js'
import { ReaderShare } from './reader-share/reader-share.js'
import type { RemovalCalls } from './removals/removal.js'
import { ResultTaskRunner } from './result-task-runner.js'
import { Results } from './results.js'
import { ResumableUploads } from './resumable-uploads.js'
import { type Rules, storedRules } from './rules.js'
import { type TransferLinks, Transfers } from './transfers.js'
import { unnamedBlobs } from './unnamed-blobs.js'

/** The cache rules over a store. Every protocol goes through these. */
export type Cache = ReturnType<typeof createCache>

export interface CacheSettings
  extends Pick<CacheContext, 'digests' | 'conflictPolicy' | 'hotBytes'> {
  policy: EvictionPolicy
  maxBlobBytes: number
  maxTransfers: number
  /** How long an interrupted upload is kept for its client to resume. */
  resumableMs: number
}

/** What ties a cache to the rest of a server. */
export interface CacheLinks extends Partial<TransferLinks> {
  removals: RemovalCalls
  savings?: SavingsCalls
  wrap?(rules: Rules, context: CacheContext): Rules
}

export function createCache(
  entries: Entries,
  codec: Codec,
  settings: CacheSettings,
  events: CacheEvents,
  links: CacheLinks,
) {
  const { memory = new MemoryBudget(), otherWorkers, removals, savings = new Savings() } = links
  const store = new SplicedEntries(entries, codec)
  const transfers = new Transfers(store, codec, settings.maxTransfers, { ...links, memory })
  const turns = new KeyedMutex()
  const context: CacheContext = {
    store,
    transfers,
    codec,
    removals,
    savings,
    uploadsElsewhere: otherWorkers?.uploads,
    inTurn: otherWorkers?.inTurn ?? ((key, task) => turns.run(key, task)),
    resultTasks: new ResultTaskRunner(memory),
    events,
    ...settings,
    blobLimit: blobLimits(settings.policy, settings.maxBlobBytes, store),
  }
  const readerShare = settings.policy.readerShareBytes ? new ReaderShare(context) : undefined
  const stored = storedRules(context, readerShare)
  const rules = links.wrap?.(stored, context) ?? stored
  const { blobs } = rules
  const { resultTasks } = context
  const resumableUploads = new ResumableUploads(context, blobs, settings.resumableMs)
  const closing = new AbortController()
  return {
    inTurn: context.inTurn,
    /** Stores content whose hash is not known until its end. */
    putUnnamed: unnamedBlobs(context, blobs),
    /** Aborted by `close`, for work that outlasts its request. */
    closing: closing.signal as AbortSignal,
    resumableUploads,
    transfers,
    memory,
    resultTasks,
    /** Call it after the last request, and before the store closes. */
    async close() {
      closing.abort()
      transfers.close()
      await Promise.all([resumableUploads.close(), resultTasks.close()])
    },
    ...rules,
    results: new Results(context, rules.results),
    /** Undefined in a server that downloads nothing. */
    readerShare,
  }
}
