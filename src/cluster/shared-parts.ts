import { JobKeys } from '../auth/job-keys.js'
import { PeerHub } from './cache/coordinator.js'
import type { Peer } from './cache/cache-calls.js'
import type { RemovalLog } from '../cache/removals/removal-log.js'
import type { RemovalCalls } from '../cache/removals/removing.js'
import type { Descriptors } from '../cache/transfers.js'
import { storeCalls } from './store/store-calls.js'
import { Totals } from './totals.js'
import type { Access, LogCalls } from './worker-calls.js'
import type { WorkerProcess } from './worker-process.js'
import { RateLimiter } from '../concurrency/rate-limiter.js'
import { type Config, cachePolicyOf } from '../config/schema.js'
import { figuresOf } from '../dashboard/figures.js'
import { HistoryWriter } from '../dashboard/history/history-writer.js'
import { messageOf } from '../errors.js'
import { NamespaceRules } from '../store/eviction/namespace-rules.js'
import type { Store } from '../store/store.js'
import { logWriterOf } from '../telemetry/logger.js'
import type { OpenUpstream } from '../upstream/open.js'
import { newsFor } from '../upstream/wire/news.js'
import type { Observers } from '../server/events.js'
import type { ServerServices } from '../server/server-services.js'

/** What exists once in a server. The primary has it, and the further workers call it there. */
export class SharedParts {
  readonly calls: ServerServices['primary']
  readonly jobKeys: JobKeys
  readonly hub: PeerHub
  readonly removals: RemovalCalls
  /** Null unless gRPC is served on a TCP port. */
  grpcPort: number | null = null
  readonly #historyWriter: HistoryWriter
  readonly #totals: Totals

  constructor(
    private readonly config: Config,
    private readonly store: Store,
    private readonly observers: Observers,
    private readonly removalLog: RemovalLog,
    private readonly upstream: OpenUpstream | undefined,
  ) {
    const { metrics, log, activity } = observers
    metrics.watchUsage(() => store.status.usage())
    metrics.watchRules(cachePolicyOf(config).rules ?? [], () => store.status.ruleUses())
    metrics.gauge(
      'reserved_bytes',
      'Disk space held by uploads in flight, and by files beside the entries',
      () => store.status.reservedBytes,
    )
    const rules = new NamespaceRules(cachePolicyOf(config))
    metrics.gauge('reader_share_bytes', "Space that readers' downloads occupy", () =>
      rules.shareBytesIn(store.status.ruleUses()),
    )
    this.jobKeys = new JobKeys(store.documents.open('job-keys.json'))
    // A folder with a fault may no longer be ours.
    this.jobKeys.keepListed(() => store.status.fault === undefined)
    this.removals = upstream?.removals ?? removalLog
    this.hub = new PeerHub(config.server.max_transfers)
    this.#historyWriter = new HistoryWriter(
      activity,
      store.documents.open('history.json.gz'),
      (text) => log.warn(text),
    )
    this.#totals = new Totals(metrics, this.#historyWriter)
    const limiters = new Map<string, RateLimiter>()
    this.calls = {
      metricsText: () => this.#totals.metricsText(),
      usage: async () => store.status.usage(),
      news: async (follower) => newsFor(await removalLog.follow(), follower),
      async countUse({ perMinute, what }, name) {
        if (!limiters.has(what)) limiters.set(what, new RateLimiter(perMinute, what))
        limiters.get(what)?.take(name)
      },
      figures: async (asked, identity) => {
        await this.#totals.collect()
        const history = await this.#historyWriter.current()
        const figures = await figuresOf({ config, store, history }, asked, identity)
        return { ...figures, grpcPort: this.grpcPort, upstream: upstream?.status() ?? null }
      },
    }
  }

  /** Opens it all to a further worker, and resolves once that can serve. */
  async start(worker: WorkerProcess, access: Access, descriptors: Descriptors): Promise<void> {
    const { config, store } = this
    const { channel } = worker
    const { disk, bucket } = store.replication
    const leaders = {
      ...(disk && { disk }),
      ...(bucket && { bucket: bucket.feed, copies: storeCalls(bucket.copies, store.status) }),
    }
    const writeLine = logWriterOf(this.observers.log)
    const services = {
      ...leaders,
      store: storeCalls(store.entries, store.status, descriptors),
      primary: this.calls,
      jobKeys: this.jobKeys,
      removals: this.removals,
      ...(this.upstream && { upstream: this.upstream.calls }),
      log: { write: async (line) => writeLine(line) } satisfies LogCalls,
      peers: this.hub.join(channel.remote<Peer>('peer'), channel.ended),
    }
    for (const [name, service] of Object.entries(services)) channel.serve(name, service)
    await worker.calls.start({ config, access, leaders: Object.keys(leaders) })
    this.#totals.add(worker)
  }

  /** Call it while the workers can still say what they have counted. */
  async close(): Promise<void> {
    await this.#totals.close()
    const warn = (error: unknown): void =>
      this.observers.log.warn(`cannot check the list of job tokens' keys: ${messageOf(error)}`)
    await Promise.all([
      this.#historyWriter.close(),
      this.jobKeys.close().catch(warn),
      this.removalLog.close(),
    ])
  }
}
