import type { Work } from '../concurrency/sharing/work.js'
import type { Codec } from '../content/codec.js'
import type { EvictionPolicy } from '../store/eviction/policy.js'
import type { EntryStore } from '../store/store.js'
import { blobLimits } from './blob-limits.js'
import { Blobs } from './blobs.js'
import type { CacheContext } from './context.js'
import type { CacheEvents } from './events.js'
import { HeldEntries } from './held-entries.js'
import { MemoryBudget } from './memory-budget.js'
import { LoadReports } from './peers/load-reports.js'
import type { JoinPeers, Peers } from './peers/peers.js'
import { type InTurn, turnsAmong } from './peers/turns.js'
import type { ReaderShare } from './reader-share/reader-share.js'
import { withReaderShare } from './reader-share/with-share.js'
import { ResultTaskRunner } from './result-task-runner.js'
import { Results } from './results.js'
import { ResumableUploads } from './resumable-uploads.js'
import { TransferSlots } from './transfer-slots.js'
import { type Descriptors, Transfers } from './transfers.js'
import { type PutUnnamed, unnamedBlobs } from './unnamed-blobs.js'
import { UpstreamTier, type UpstreamUse } from '../upstream/rules/entries.js'
import { Values } from './values.js'

/** The cache rules over a store. Every protocol goes through these. */
export interface Cache {
  blobs: Blobs
  results: Results
  kv: Values
  turbo: Values
  nx: Values
  resumableUploads: ResumableUploads
  resultTasks: ResultTaskRunner
  transfers: Pick<Transfers, 'openCount'>
  memory: MemoryBudget
  inTurn: InTurn
  /** Stores content whose hash is not known until its end. */
  putUnnamed: PutUnnamed
  /** Undefined in a server that downloads nothing. */
  readerShare: ReaderShare | undefined
  /** Aborted by `close`, for work that outlasts its request. */
  closing: AbortSignal
  /** Call it after the last request, and before the store closes. */
  close(): Promise<void>
}

export interface CacheSettings
  extends Pick<CacheContext, 'digests' | 'conflictPolicy' | 'hotBytes'> {
  policy: EvictionPolicy
  maxBlobBytes: number
  maxTransfers: number
  /** How long an interrupted upload is kept for its client to resume. */
  resumableMs: number
}

/** What ties a cache to the rest of a server. */
export interface CacheLinks {
  memory?: MemoryBudget
  descriptors?: Descriptors
  /** A transfer has had to give way to another. */
  onSlotTaken?(work: Work): void
  joinPeers?: JoinPeers
  upstream?: UpstreamUse
}

export function createCache(
  store: EntryStore,
  codec: Codec,
  settings: CacheSettings,
  events: CacheEvents,
  links: CacheLinks = {},
): Cache {
  const { memory = new MemoryBudget(), descriptors, joinPeers, upstream: upstreamUse } = links
  const peers: Peers | undefined = joinPeers?.({
    yieldSlots: async () => slots.yieldSpare(),
    yieldSlotTo: (credential) => slots.yieldTo(credential),
    addSlots: async (count) => slots.add(count),
    hearLoad: async (load) => loadReports?.hear(load),
    committedBytes: (id) => resumableUploads.held.committedBytes(id),
    resume: (...part) => resumableUploads.held.resume(...part),
    drop: (id, onlyIfPaused) => resumableUploads.held.drop(id, onlyIfPaused),
  })
  const { maxTransfers } = settings
  const slots: TransferSlots = new TransferSlots(maxTransfers, memory, links.onSlotTaken, peers)
  const transfers = new Transfers(store, codec, { maxTransfers, slots, memory, descriptors })
  const context: CacheContext = {
    store,
    transfers,
    held: new HeldEntries(store, codec),
    peers,
    inTurn: turnsAmong(peers),
    resultTasks: new ResultTaskRunner(memory),
    events,
    ...settings,
    blobLimit: blobLimits(settings.policy, settings.maxBlobBytes, store),
  }
  const upstream = upstreamUse && new UpstreamTier(upstreamUse, store, transfers)
  const shared = settings.policy.readerShareBytes ? withReaderShare(context, upstream) : undefined
  const blobs = shared?.blobs ?? new Blobs(context, upstream)
  const { resultTasks } = context
  const resumableUploads = new ResumableUploads(context, blobs, settings.resumableMs)
  const loadReports: LoadReports | undefined =
    peers && new LoadReports(peers, transfers, resumableUploads)
  const closing = new AbortController()
  return {
    inTurn: context.inTurn,
    putUnnamed: unnamedBlobs(context, blobs),
    closing: closing.signal,
    resumableUploads,
    transfers,
    memory,
    resultTasks,
    async close() {
      closing.abort()
      transfers.close()
      loadReports?.close()
      await Promise.all([resumableUploads.close(), resultTasks.close()])
    },
    blobs,
    readerShare: shared?.readerShare,
    results: shared?.results ?? new Results(context, blobs, upstream),
    kv: new Values(context, upstream, 'kv', 'last'),
    turbo: new Values(context, upstream, 'turbo', 'last'),
    nx: new Values(context, upstream, 'nx', 'first'),
  }
}
