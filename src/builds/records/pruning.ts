/** Deletes what is too old, and the oldest while the database is too full. */
import { BATCH_ROWS, type Database, type Value } from '../../database/database.js'
import { SILENCE_MS } from './build-rows.js'

const LOW_FILL = 0.7
/** Of the time between the oldest row and now. */
const STEP_SHARE = 0.05
/** By table, its key. Runs go before the parts that they need. */
const AGEING = { runs: 'action, namespace', parts: 'id' }
const OF_A_BUILD = {
  misses: 'build, target, action',
  targets: 'build, target, mnemonic',
  summaries: 'build',
}
/** Its events say so, or it is the last one that was heard of. The parameter is a time. */
const RUNNING = `(outcome = 'running' and last_ms > ? or last_ms = (select max(last_ms) from builds))`

export async function pruneOld(database: Database, beforeMs: number): Promise<void> {
  await deleteBuilds(database, 'last_ms < ?', beforeMs)
  await deleteAgeing(database, beforeMs)
}

/** Running builds go last, and first lose only their misses and targets. */
export async function pruneForRoom(database: Database): Promise<void> {
  const isFull = async (): Promise<boolean> => (await database.fill()) > LOW_FILL
  const activeMs = Date.now() - SILENCE_MS
  for (let ms = await oldestMs(database); ms !== null; ms = await oldestMs(database)) {
    const beforeMs = ms + Math.max(1, Math.floor((Date.now() - ms) * STEP_SHARE))
    await deleteBuilds(database, `last_ms < ? and not ${RUNNING}`, beforeMs, activeMs)
    await deleteAgeing(database, beforeMs)
    if (!(await isFull())) return
  }
  await deleteOrphans(database)
  const sql = 'select serial from builds order by misses + hits desc'
  const running = await database.query<{ serial: number }>(sql)
  for (const { serial } of running) {
    if (!(await isFull())) return
    await deleteRowsOf(database, serial)
    const marking = 'update builds set is_partial = 1, revision = revision + 1 where serial = ?'
    await database.query(marking, serial)
  }
  for (const { serial } of running.sort((a, b) => a.serial - b.serial)) {
    if (!(await isFull())) return
    await deleteBuilds(database, 'serial = ?', serial)
  }
}

/** The last use of what would be pruned first. Null if there are only running builds. */
export async function oldestMs(database: Database): Promise<number | null> {
  const oldest = [`builds where not ${RUNNING}`, ...Object.keys(AGEING)].map(
    (rows) => `select (select last_ms from ${rows} order by last_ms limit 1) as ms`,
  )
  const sql = `select min(ms) as ms from (${oldest.join(' union all ')}) as oldest`
  const [found] = await database.query<{ ms: number | null }>(sql, Date.now() - SILENCE_MS)
  return found?.ms ?? null
}

/** Those of a build that went while they were being added, or whose pruning was cut short. */
export async function deleteOrphans(database: Database): Promise<void> {
  for (const table of Object.keys(OF_A_BUILD)) {
    // It goes through the index from one build to the next, and not through all their rows.
    const orphans = await database.query<{ build: number }>(
      `with recursive seen (build) as (
        select min(build) from ${table} union all
        select (select min(build) from ${table} where build > seen.build) from seen where build is not null
      ) select build from seen where build is not null and not exists (select 1 from builds where serial = build)`,
    )
    for (const { build } of orphans) await deleteRowsOf(database, build)
  }
}

async function deleteBuilds(
  database: Database,
  condition: string,
  ...values: Value[]
): Promise<void> {
  const some = `select serial from builds where ${condition} limit 100`
  const sql = `delete from builds where serial in (${some}) returning serial`
  for (;;) {
    const builds = await database.query<{ serial: number }>(sql, ...values)
    if (builds.length === 0) return
    for (const { serial } of builds) await deleteRowsOf(database, serial)
  }
}

async function deleteRowsOf(database: Database, build: number): Promise<void> {
  for (const [table, key] of Object.entries(OF_A_BUILD))
    await deleteAll(database, table, key, 'build = ?', build)
}

async function deleteAgeing(database: Database, beforeMs: number): Promise<void> {
  for (const [table, key] of Object.entries(AGEING))
    await deleteAll(database, table, key, 'last_ms < ?', beforeMs)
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
