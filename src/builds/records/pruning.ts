/** Deletes what is too old, and the oldest while the database is too full. */
import { BATCH_ROWS, type Database } from '../../database/database.js'

const [HIGH_FILL, LOW_FILL] = [0.8, 0.7]
/** Of the time between the oldest row and now. */
const STEP_SHARE = 0.05
/** By table, its key. */
const AGEING = { runs: 'action, namespace', input_sets: 'id' }
const OF_A_BUILD = {
  misses: 'build, action',
  targets: 'build, target, mnemonic',
  summaries: 'build',
}

const CHECK_MS = 60_000

export class Pruner {
  #checkedAtMs = -Infinity
  #pruning: Promise<void> | undefined

  constructor(private readonly retentionMs: number) {}

  async pruneOld(database: Database): Promise<void> {
    if (performance.now() - this.#checkedAtMs < Math.min(CHECK_MS, this.retentionMs)) return
    this.#checkedAtMs = performance.now()
    await pruneOld(database, Date.now() - this.retentionMs)
    await this.#makeRoom(database)
  }

  /** The same database, which makes room as rows are added. */
  guarding(database: Database): Database {
    return {
      query: (...asked) => database.query(...asked),
      fill: () => database.fill(),
      close: () => database.close(),
      insert: async (table, rows, rest) => {
        await this.#makeRoom(database)
        return database.insert(table, rows, rest)
      },
    }
  }

  #makeRoom(database: Database): Promise<void> {
    this.#pruning ??= pruneIfFull(database).finally(() => {
      this.#pruning = undefined
    })
    return this.#pruning
  }
}

async function pruneOld(database: Database, beforeMs: number): Promise<void> {
  const sql = 'select serial from builds where last_ms < ? order by last_ms limit 100'
  for (;;) {
    const builds = await database.query<{ serial: number }>(sql, beforeMs)
    if (builds.length === 0) break
    for (const { serial } of builds) {
      for (const [table, key] of Object.entries(OF_A_BUILD))
        await deleteAll(database, table, key, 'build = ?', serial)
      await database.query('delete from builds where serial = ?', serial)
    }
  }
  for (const [table, key] of Object.entries(AGEING))
    await deleteAll(database, table, key, 'last_ms < ?', beforeMs)
}

async function pruneIfFull(database: Database): Promise<void> {
  if ((await database.fill()) < HIGH_FILL) return
  const oldest = ['builds', ...Object.keys(AGEING)].map(
    (table) => `select min(last_ms) as ms from ${table}`,
  )
  const sql = `select min(ms) as ms from (${oldest.join(' union all ')}) as oldest`
  do {
    const ms = (await database.query<{ ms: number | null }>(sql))[0]?.ms
    if (!ms) return
    await pruneOld(database, ms + Math.max(1, Math.floor((Date.now() - ms) * STEP_SHARE)))
  } while ((await database.fill()) > LOW_FILL)
}

async function deleteAll(
  database: Database,
  table: string,
  key: string,
  condition: string,
  value: number,
): Promise<void> {
  const some = `select ${key} from ${table} where ${condition} limit ${BATCH_ROWS}`
  const sql = `delete from ${table} where (${key}) in (${some}) returning 1 as gone`
  while ((await database.query(sql, value)).length === BATCH_ROWS);
}
