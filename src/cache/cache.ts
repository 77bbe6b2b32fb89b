import type { Codec } from '../content/codec.js'
import type { EvictionPolicy } from '../store/eviction/policy.js'
import type { EntryStore } from '../store/store.js'
import { blobLimits } from './blob-limits.js'
import { Blobs } from './blobs.js'
import type { CacheContext } from './context.js'
import type { CacheEvents } from './events.js'
import { LoadReports } from './peers/load-reports.js'
import type { JoinPeers, Peers } from './peers/peers.js'
import { type InTurn, turnsAmong } from './peers/turns.js'
import { ResultTaskRunner } from './result-task-runner.js'
import { Results } from './results.js'
import { ResumableUploads } from './resumable-uploads.js'
import { type Descriptors, Transfers } from './transfers.js'
import { type PutUnnamed, unnamedBlobs } from './unnamed-blobs.js'
import { UpstreamTier, type UpstreamUse } from './upstream/upstream-tier.js'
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
  inTurn: InTurn
  /** Stores content whose hash is not known until its end. */
  putUnnamed: PutUnnamed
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
  descriptors?: Descriptors
  joinPeers?: JoinPeers
  upstream?: UpstreamUse
}

export function createCache(
  store: EntryStore,
  codec: Codec,
  settings: CacheSettings,
  events: CacheEvents,
  { descriptors, joinPeers, upstream: upstreamUse }: CacheLinks = {},
): Cache {
  const peers: Peers | undefined = joinPeers?.({
    yieldSlots: async () => transfers.slots.yieldSpare(),
    addSlots: async (count) => transfers.slots.add(count),
    hearLoad: async (load) => loadReports?.hear(load),
    committedBytes: (id) => resumableUploads.held.committedBytes(id),
    resume: (...part) => resumableUploads.held.resume(...part),
    drop: (id, onlyIfPaused) => resumableUploads.held.drop(id, onlyIfPaused),
  })
  const { maxTransfers } = settings
  const transfers: Transfers = new Transfers(store, codec, maxTransfers, descriptors, peers)
  const context: CacheContext = {
    store,
    transfers,
    peers,
    inTurn: turnsAmong(peers),
    resultTasks: new ResultTaskRunner(),
    events,
    ...settings,
    blobLimit: blobLimits(settings.policy, settings.maxBlobBytes, store),
  }
  const upstream = upstreamUse && new UpstreamTier(upstreamUse, store, transfers)
  const blobs = new Blobs(context, upstream)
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
    resultTasks,
    async close() {
      closing.abort()
      loadReports?.close()
      await Promise.all([resumableUploads.close(), resultTasks.close()])
    },
    blobs,
    results: new Results(context, blobs, upstream),
    kv: new Values(context, upstream, 'kv', 'last'),
    turbo: new Values(context, upstream, 'turbo', 'last'),
    nx: new Values(context, upstream, 'nx', 'first'),
  }
}
