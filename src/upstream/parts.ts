import { blobLimits } from '../cache/blob-limits.js'
import { SplicedEntries } from '../cache/chunks/spliced-entries.js'
import { fallbacksOf } from '../cache/fallbacks.js'
import type { MemoryBudget } from '../cache/memory-budget.js'
import type { RemovalLog } from '../cache/removals/removal-log.js'
import { Verifier } from '../cache/verifier.js'
import { type Config, cachePolicyOf } from '../config/schema.js'
import { upstreamToken } from '../config/upstream-schema.js'
import type { Codec } from '../content/codec.js'
import type { Store } from '../store/store.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import { Health } from './link/health.js'
import { Link } from './link/link.js'
import { UpstreamStore } from './link/upstream-store.js'
import { Marks, shownUpstream } from './marks.js'
import { Reports } from './reports.js'
import { SendQueue } from './sending/send-queue.js'

/** A client should not wait long to hear that it may have an entry that is at hand. */
export const PATIENCE_MS = 2000
/** How long an entry is served when the upstream could not say. */
export const UNDECIDED_MS = 1000

export interface Here {
  config: Config
  store: Store
  codec: Codec
  memory: MemoryBudget
  removals: RemovalLog
}

export type UpstreamParts = ReturnType<typeof partsFor>

/** What the primary's work for the upstream is done with. */
export function partsFor(url: string, { config, store, ...here }: Here, telemetry: Telemetry) {
  const { storage, upstream: settings } = config
  const reports = new Reports(telemetry, shownUpstream(url))
  const link = new Link(url, () => upstreamToken(settings), reports)
  const health = new Health(link, settings.max_age, reports)
  const marks = new Marks(url)
  return {
    ...here,
    store: new SplicedEntries(store.entries, here.codec),
    link,
    health,
    upstream: new UpstreamStore(link, health, reports, settings.namespace),
    marks,
    queue: new SendQueue(marks.id, store.folderSpace, reports),
    reports,
    verifier: new Verifier(storage.digests),
    /** Other replicas have this store too, and queues of their own. */
    isShared: store.documents.areShared,
    blobLimit: blobLimits(cachePolicyOf(config), storage.max_blob_size, store.entries),
    /** The most that a namespace's entries can take. */
    roomIn: blobLimits(cachePolicyOf(config), Infinity, store.entries),
    maxAgeMs: settings.max_age,
    sendsWrites: settings.write,
    fallbacksOf: (namespace: string) => fallbacksOf(config.namespaces, namespace, () => true),
  }
}
