import { JobKeys } from '../auth/job-keys.js'
import { BuildIntake } from '../builds/build-service.js'
import { LostReads } from '../cache/chunks/lost-reads.js'
import { Savings } from '../cache/chunks/savings.js'
import type { RemovalLog } from '../cache/removals/removal-log.js'
import { within } from '../concurrency/patience.js'
import { RateLimiter } from '../concurrency/rate-limiter.js'
import { type Config, cachePolicyOf } from '../config/schema.js'
import { figuresOf } from '../dashboard/figures.js'
import type { Activity } from '../dashboard/history/activity.js'
import { HistoryWriter } from '../dashboard/history/history-writer.js'
import { openUsage } from '../dashboard/usage/usage-service.js'
import { messageOf } from '../errors.js'
import { NamespaceRules } from '../store/eviction/namespace-rules.js'
import type { Store } from '../store/store.js'
import { logWriterOf } from '../telemetry/logger.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import type { OpenUpstream } from '../upstream/open.js'
import { newsFor } from '../upstream/wire/news.js'
import { Coordinator } from './cache/coordinator.js'
import { DatabaseHost } from './database/database-host.js'
import { settleLeftover } from './database/leftover.js'
import { NO_RETENTION, placeOf } from './database/place.js'
import { namesIn, type PrimaryServices, type SharedServices } from './services.js'
import { storeServices } from './store/replication.js'
import type { Host } from './store/store-calls.js'
import { Totals } from './totals.js'
import type { Access } from './worker-calls.js'
import type { WorkerProcess } from './worker-process.js'

const LAST_NEWS_MS = 3000

/** What exists once in a server. The primary has it, and the further workers call it there. */
export class SharedParts {
  readonly services: SharedServices
  readonly coordinator: Coordinator
  /** Null unless gRPC is served on a TCP port. */
  grpcPort: number | null = null
  readonly #jobKeys: JobKeys
  readonly #historyWriter: HistoryWriter
  readonly #totals: Totals
  readonly #usage: ReturnType<typeof openUsage>
  readonly #database: DatabaseHost
  readonly #intake: BuildIntake

  constructor(
    private readonly config: Config,
    private readonly store: Store,
    private readonly observers: Telemetry & { activity: Activity },
    private readonly removalLog: RemovalLog,
    upstream: OpenUpstream | undefined,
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
    const retentionMs = config.builds.retention
    const place = placeOf(config, store.folderSpace)
    const hasPeople = config.auth.login !== undefined
    const hasFile = typeof place !== 'string' && 'file' in place
    if (store.folderSpace && !hasFile)
      void settleLeftover(store.folderSpace, retentionMs, (text) => log.warn(text))
    this.#database = new DatabaseHost(
      { place, retentionMs, hasPeople, store, removals: removalLog },
      observers,
    )
    this.#jobKeys = new JobKeys(store.documents.open('job-keys.json'))
    // A folder with a fault may no longer be ours.
    this.#jobKeys.keepListed(() => store.status.fault === undefined)
    this.coordinator = new Coordinator(config.server.max_transfers)
    this.#historyWriter = new HistoryWriter(
      activity,
      store.documents.open('history.json.gz'),
      (text) => log.warn(text),
    )
    this.#totals = new Totals(metrics, this.#historyWriter)
    const currentHistory = () => this.#totals.collect().then(() => this.#historyWriter.current())
    this.#usage = openUsage(store, currentHistory, (text) => log.warn(text))
    const limiters = new Map<string, RateLimiter>()
    const primary: SharedServices['primary'] = {
      metricsText: () => this.#totals.metricsText(),
      usage: async () => store.status.usage(),
      grpcPort: async () => this.grpcPort,
      news: async (follower) => newsFor(await removalLog.follow(), follower),
      async countUse({ perMinute, what }, name) {
        if (!limiters.has(what)) limiters.set(what, new RateLimiter(perMinute, what))
        limiters.get(what)?.take(name)
      },
      figures: async (asked, identity) => {
        const history = await currentHistory()
        const figures = await figuresOf({ config, store, history }, asked, identity)
        return { ...figures, grpcPort: this.grpcPort, upstream: upstream?.status() ?? null }
      },
    }
    const whyNoBuilds =
      typeof place === 'string' ? place : retentionMs === 0 ? NO_RETENTION : undefined
    this.#intake = new BuildIntake(metrics)
    this.services = {
      primary,
      builds: this.#intake.serviceOver(whyNoBuilds ?? this.#database.builds, () =>
        this.#totals.collect(),
      ),
      people: hasPeople ? this.#database.people : undefined,
      jobKeys: this.#jobKeys,
      usage: this.#usage.service,
      removals: upstream?.removals ?? removalLog,
      lostReads: new LostReads(store.documents.open('lost-reads.json')),
      savings: new Savings(),
      upstream: upstream?.calls,
    }
  }

  /** `flush` passes on what the primary holds back as a worker. */
  addPrimary(flush: () => Promise<void>): void {
    this.#totals.addPrimary(flush)
  }

  /** Opens it all to a further worker, and resolves once that can serve. */
  async start(worker: WorkerProcess, access: Access, host: Host): Promise<void> {
    const { channel } = worker
    const writeLine = logWriterOf(this.observers.log)
    const services: PrimaryServices = {
      ...this.services,
      ...storeServices(this.store, host),
      coordinator: this.coordinator.join(channel.remote('cache'), channel.ended),
      log: { write: async (line) => writeLine(line) },
    }
    channel.serve(services)
    await worker.calls.start({ config: this.config, access, serviceNames: namesIn(services) })
    this.#totals.add(worker)
  }

  /** Call it while the workers can still say what they have counted. */
  async close(): Promise<void> {
    this.#usage.close()
    await this.#totals.close()
    const warn = (error: unknown): void =>
      this.observers.log.warn(`cannot check the list of job tokens' keys: ${messageOf(error)}`)
    await Promise.all([
      this.#historyWriter.close(),
      this.#jobKeys.close().catch(warn),
      within(LAST_NEWS_MS, this.#intake.idle(), () => {}).then(() => this.#database.close()),
    ])
    await this.removalLog.close()
  }
}
