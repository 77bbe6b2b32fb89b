import { randomBytes } from 'node:crypto'
import { within } from '../../concurrency/patience.js'
import { Semaphore } from '../../concurrency/semaphore.js'
import type { Database } from '../../database/database.js'
import type { Opener } from '../../database/opener.js'
import { Explanations } from '../explain/explanations.js'
import { Fingerprints } from '../fingerprints.js'
import { noteLog } from '../log/note-log.js'
import type { BuildFacts, Sender } from '../news.js'
import type * as Api from '../schemas/builds.js'
import { ForeignBuild, noteFacts } from './build-rows.js'
import { Pruner } from './pruning.js'
import { BuildQueries, type Found, type Viewer } from './queries.js'
import { noteTraffic } from './traffic.js'
import type { CacheQuestions } from './verdicts.js'

/** `foreign` is for the build of another credential or namespace, `refused` for a bad log. */
export type Fate = 'recorded' | 'foreign' | 'refused'

/** How long a question waits for the news that came before it, and then for the causes. */
const [NEWS_MS, CAUSES_MS] = [3000, 5000]

/** All that is known of builds. It runs in the database's thread, and its calls fail while that is down. */
export class BuildRecords {
  readonly #news = new Semaphore(1)
  readonly #logs = new Semaphore(1)
  readonly #explanations = new Explanations()
  readonly #pruner: Pruner
  #variablesKey: string | undefined
  #unfinished = 0

  constructor(
    private readonly opener: Opener,
    private readonly cache: CacheQuestions,
    retentionMs: number,
  ) {
    this.#pruner = new Pruner(retentionMs)
  }

  /** It takes a `Traffic` as JSON, which the threads on its way need not look into. */
  addTraffic(traffic: string): Promise<Fate> {
    return this.#inTurn(this.#news, async (database, key) => {
      const fingerprints = new Fingerprints(key)
      await noteTraffic(JSON.parse(traffic), { database, fingerprints, cache: this.cache })
      return 'recorded'
    })
  }

  addFacts(sender: Sender, facts: BuildFacts): Promise<Fate> {
    return this.#inTurn(this.#news, async (database) => {
      await noteFacts(database, sender, facts, Date.now())
      return 'recorded'
    })
  }

  addLog(sender: Sender, log: Buffer): Promise<Fate> {
    return this.#inTurn(this.#logs, (database, key) => noteLog(database, key, sender, log))
  }

  /** Call it about once a second, and not again before it has ended. */
  async tidy(): Promise<void> {
    await this.opener.use(async (database) => {
      await this.#pruner.pruneOld(database)
      if (this.#unfinished === 0) await this.#explanations.explainQuiet(database)
    })
  }

  list(viewer: Viewer, asked: Api.BuildsQuery): Promise<Api.BuildsPage> {
    return this.#ask(viewer, [this.#news], (queries) => queries.list(asked))
  }

  trend(viewer: Viewer, asked: Api.TrendQuery): Promise<Api.Trend> {
    return this.#ask(viewer, [this.#news], (queries) => queries.trend(asked))
  }

  details(viewer: Viewer, id: string): Promise<Api.BuildDetails> {
    return this.#askOf(viewer, [id], (queries, build) => queries.details(build))
  }

  misses(viewer: Viewer, id: string, asked: Api.MissesQuery): Promise<Api.MissesPage> {
    return this.#askOf(viewer, [id], (queries, build) => queries.misses(build, asked))
  }

  targets(viewer: Viewer, id: string, asked: Api.TargetsQuery): Promise<Api.TargetsPage> {
    return this.#askOf(viewer, [id], (queries, build) => queries.targets(build, asked))
  }

  compare(viewer: Viewer, id: string, otherId: string): Promise<Api.Comparison> {
    return this.#askOf(viewer, [id, otherId], (queries, one, other) => queries.compare(one, other))
  }

  async #inTurn(
    queue: Semaphore,
    add: (database: Database, variablesKey: string) => Promise<Fate>,
  ): Promise<Fate> {
    const addOne = async (database: Database): Promise<Fate> => {
      this.#variablesKey ??= await variablesKeyIn(database)
      return add(this.#pruner.guarding(database), this.#variablesKey)
    }
    this.#unfinished++
    try {
      return await queue.run(() => this.opener.use(addOne))
    } catch (error) {
      if (error instanceof ForeignBuild) return 'foreign'
      throw error
    } finally {
      this.#unfinished--
    }
  }

  async #ask<Answer>(
    viewer: Viewer,
    queues: Semaphore[],
    ask: (queries: BuildQueries, database: Database) => Promise<Answer>,
  ): Promise<Answer> {
    await within(NEWS_MS, Promise.all(queues.map((one) => one.run(async () => {}))), () => {})
    return this.opener.use((database) => ask(new BuildQueries(database, viewer), database))
  }

  #askOf<Answer>(
    viewer: Viewer,
    ids: string[],
    ask: (queries: BuildQueries, first: Found, second: Found) => Promise<Answer>,
  ): Promise<Answer> {
    return this.#ask(viewer, [this.#news, this.#logs], async (queries, database) => {
      const explained = async (id: string): Promise<Found> => {
        const build = await queries.find(id)
        if (build.explainedRevision >= build.revision) return build
        const guarded = this.#pruner.guarding(database)
        const explaining = this.#explanations.explain(guarded, build.serial, !build.endedMs)
        if (explaining) await within(CAUSES_MS, explaining, () => {})
        return queries.find(id)
      }
      const [first, second] = (await Promise.all(ids.map(explained))) as [Found, Found]
      return ask(queries, first, second)
    })
  }
}

/** Values are hashed with it. It is in the database, so that all replicas have the same. */
async function variablesKeyIn(database: Database): Promise<string> {
  const fresh = { name: 'variables-key', value: randomBytes(32).toString('hex') }
  const keeping = 'on conflict (name) do update set value = settings.value returning value'
  const [found] = await database.insert<{ value: string }>('settings', [fresh], keeping)
  return found?.value ?? fresh.value
}
