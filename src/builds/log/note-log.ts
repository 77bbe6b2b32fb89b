/** Adds what an execution log says to the runs of a build. */
import { Thread } from '../../concurrency/calls/thread.js'
import { batchesOf, type Database } from '../../database/database.js'
import { CacheError, isCacheError, messageOf } from '../../errors.js'
import type { Sender } from '../news.js'
import { claimBuild, ForeignBuild } from '../records/build-rows.js'
import { inKeyOrder, noteRuns, REFRESH_MS, runOf } from '../records/runs.js'
import type { LogBatch } from './distiller.js'
import type { LogThreadCalls } from './log-thread.js'

const HEAP_MIB = 160
const REFRESHING = `on conflict (id) do update set last_ms = excluded.last_ms
  where input_sets.last_ms < excluded.last_ms - ${REFRESH_MS}`

/** A log that is refused is noted as that. What came before its fault is kept. */
export async function noteLog(
  database: Database,
  variablesKey: string,
  sender: Sender,
  log: Buffer,
): Promise<'recorded' | 'refused'> {
  const nowMs = Date.now()
  const { serial, namespace } = await claimBuild(database, sender, nowMs)
  if (namespace === null || namespace !== sender.namespace) throw new ForeignBuild()
  const take = async (batch: LogBatch): Promise<void> => {
    const sets = inKeyOrder(batch.sets, ({ id }) => id).map((set) => ({ ...set, lastMs: nowMs }))
    for (const some of batchesOf(sets)) await database.insert('input_sets', some, REFRESHING)
    const runs = batch.runs.map((run) => runOf({ ...run, namespace }, serial, nowMs))
    await noteRuns(database, runs, sender.mayWrite)
  }
  const thread = new Thread<LogThreadCalls>(new URL('./log-thread.js', import.meta.url), {
    job: 'an execution log',
    resourceLimits: { maxOldGenerationSizeMb: HEAP_MIB, maxYoungGenerationSizeMb: 8 },
    outOfMemory: () =>
      new CacheError('too-large', `the execution log needs over ${HEAP_MIB} MiB to be read`),
  })
  let state = 'read'
  try {
    await thread.calls.readLog(log, variablesKey, take)
  } catch (error) {
    if (!isCacheError(error, 'bad-request') && !isCacheError(error, 'too-large')) throw error
    state = messageOf(error)
  } finally {
    await thread.close()
  }
  const sql =
    'update builds set log_state = ?, revision = revision + 1, last_ms = ? where serial = ?'
  await database.query(sql, state, Date.now(), serial)
  return state === 'read' ? 'recorded' : 'refused'
}
