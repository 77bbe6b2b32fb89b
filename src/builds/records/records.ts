import { randomBytes } from 'node:crypto'
import { within } from '../../concurrency/patience.js'
import { Semaphore } from '../../concurrency/semaphore.js'
import type { Database } from '../../database/database.js'
import type { Opener } from '../../database/opener.js'
import { Explanations } from '../explain/explanations.js'
import { Fingerprints } from '../fingerprints.js'
import { expectLog, noteLog } from '../log/note-log.js'
import type { BuildFacts, Sender } from '../news.js'
import type * as Api from '../schemas/builds.js'
import { ForeignBuild, type Gap, markPartial, noteFacts } from './build-rows.js'
import { PrunedDatabase } from './pruned-database.js'
import { BuildQueries, type Found, type Viewer } from './queries.js'
import { noteTraffic } from './traffic.js'
import type { CacheQuestions } from './verdicts.js'

/** `foreign` is for the build of another credential or namespace, `refused` for a bad log. */
export type Fate = 'recorded' | 'foreign' | 'refused'

export type { Gap }

/** What belongs to one opening of the database. */
interface Opened {
  database: PrunedDatabase
  explanations: Explanations
  variablesKey?: string
}

/** How long a question waits for the news that came before it, and then for the causes. */
const [NEWS_MS, CAUSES_MS] = [3000, 5000]

/** All that is known of builds. It runs in the database's thread, and its calls fail while that is down. */
export class BuildRecords {
  readonly #news = new Semaphore(1)
  readonly #logs = new Semaphore(1)
  #opened: Opened | undefined
  #unfinished = 0

  constructor(
    private readonly opener: Opener,
    private readonly cache: CacheQuestions,
    private readonly retentionMs: number,
  ) {}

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

  async addLog(sender: Sender, log: Buffer): Promise<Fate> {
    // In turn with the news, since the traffic before it may settle the build's namespace.
    const fate = await this.#inTurn(this.#news, (database) => expectLog(database, sender))
    if (fate !== 'recorded') return fate
    return this.#inTurn(this.#logs, (database, key) => noteLog(database, key, sender, log))
  }

  markPartial(gaps: Gap[]): Promise<boolean[]> {
    return this.#news.run(() => this.#use(({ database }) => markPartial(database, gaps)))
  }

  /** Call it about once a second, and not again before it has ended. */
  tidy(): Promise<void> {
    return this.#use(async ({ database, explanations }) => {
      await database.pruneOld()
      const due = await explanations.due()
      for (const serial of due) if (this.#unfinished === 0) await explanations.explainOnce(serial)
    })
  }

  list(viewer: Viewer, asked: Api.BuildsQuery): Promise<Api.BuildsPage> {
    return this.#ask(viewer, (queries) => queries.list(asked))
  }

  trend(viewer: Viewer, asked: Api.TrendQuery): Promise<Api.Trend> {
    return this.#ask(viewer, (queries) => queries.trend(asked))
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

  #use<Result>(work: (opened: Opened) => Promise<Result>): Promise<Result> {
    return this.opener.use((inner) => {
      if (this.#opened?.database.inner !== inner) {
        const database = new PrunedDatabase(inner, this.retentionMs)
        this.#opened = { database, explanations: new Explanations(database) }
      }
      return work(this.#opened)
    })
  }

  async #inTurn(
    queue: Semaphore,
    add: (database: PrunedDatabase, variablesKey: string) => Promise<Fate>,
  ): Promise<Fate> {
    const addOne = async (opened: Opened): Promise<Fate> => {
      await opened.database.makeRoom()
      opened.variablesKey ??= await variablesKeyIn(opened.database)
      return add(opened.database, opened.variablesKey)
    }
    this.#unfinished++
    try {
      return await queue.run(() => this.#use(addOne))
    } catch (error) {
      if (error instanceof ForeignBuild) return 'foreign'
      throw error
    } finally {
      this.#unfinished--
    }
  }

  async #ask<Answer>(
    viewer: Viewer,
    ask: (queries: BuildQueries) => Promise<Answer>,
  ): Promise<Answer> {
    await catchUp(this.#news)
    return this.#use(({ database }) => ask(new BuildQueries(database, viewer)))
  }

  async #askOf<Answer>(
    viewer: Viewer,
    ids: string[],
    ask: (queries: BuildQueries, first: Found, second: Found) => Promise<Answer>,
  ): Promise<Answer> {
    const isCurrent = await catchUp(this.#news)
    return this.#use(async ({ database, explanations }) => {
      const queries = new BuildQueries(database, viewer)
      const explained = async (id: string): Promise<Found> => {
        let build = await queries.find(id)
        if (awaitsLog(build) && (await catchUp(this.#logs))) build = await queries.find(id)
        if (build.explainedRevision < build.revision && !awaitsLog(build)) {
          const explaining = explanations.explain(build.serial, !build.endedMs || !isCurrent)
          if (explaining) await within(CAUSES_MS, explaining, () => {})
          build = await queries.find(id)
        }
        return { ...build, isBehind: !isCurrent || awaitsLog(build) }
      }
      const [first, second] = (await Promise.all(ids.map(explained))) as [Found, Found]
      return ask(queries, first, second)
    })
  }
}

/** False if what is in the queue takes too long. */
function catchUp(queue: Semaphore): Promise<boolean> {
  return within(
    NEWS_MS,
    queue.run(async () => true),
    () => false,
  )
}

function awaitsLog({ logDueMs }: Found): boolean {
  return logDueMs > Date.now()
}

/** Values are hashed with it. It is in the database, so that all replicas have the same. */
async function variablesKeyIn(database: Database): Promise<string> {
  const fresh = { name: 'variables-key', value: randomBytes(32).toString('hex') }
  const keeping = 'on conflict (name) do update set value = settings.value returning value'
  const [found] = await database.insert<{ value: string }>('settings', [fresh], keeping)
  return found?.value ?? fresh.value
}
