/** Adds what an execution log says to the runs of a build. */
import { Thread } from '../../concurrency/calls/thread.js'
import type { Database } from '../../database/database.js'
import { CacheError, isCacheError, messageOf } from '../../errors.js'
import type { Part } from '../fingerprints.js'
import type { Sender } from '../news.js'
import { claimBuild, ForeignBuild } from '../records/build-rows.js'
import { noteParts, renewParts } from '../records/parts.js'
import type { PrunedDatabase } from '../records/pruned-database.js'
import { type KnownRun, noteRuns, runOf, type Witness } from '../records/runs.js'
import type { LogThreadCalls } from './log-thread.js'

const HEAP_MIB = 256
/** One log may fill this much of the database. */
const [MAX_SHARE, MAX_LETTERS] = [0.5, 512 * 1024 * 1024]
/** A build is explained without a log that has not been read by then. */
const DUE_MS = 2 * 60 * 1000

async function buildOf(database: Database, sender: Sender): Promise<Witness> {
  const { serial, namespace } = await claimBuild(database, sender, Date.now())
  if (namespace === null || namespace !== sender.namespace) throw new ForeignBuild()
  return { build: serial, namespace, mayWrite: sender.mayWrite }
}

/** Tells every replica that the build's causes have to wait. */
export async function expectLog(database: Database, sender: Sender): Promise<'recorded'> {
  const { build } = await buildOf(database, sender)
  const sql = `update builds set log_due_ms = ?, last_ms = ?
    where serial = ? and coalesce(log_state, '') <> 'read'`
  await database.query(sql, Date.now() + DUE_MS, Date.now(), build)
  return 'recorded'
}

/** A log that is refused is noted as that. What came before its fault may be kept. */
export async function noteLog(
  database: PrunedDatabase,
  variablesKey: string,
  sender: Sender,
  log: Buffer,
): Promise<'recorded' | 'refused'> {
  const nowMs = Date.now()
  const witness = await buildOf(database, sender)
  // Events that are sent again name it again.
  const ifRead =
    "update builds set log_due_ms = 0 where serial = ? and log_state = 'read' returning serial"
  if ((await database.query(ifRead, witness.build)).length > 0) return 'recorded'
  const maxLetters = Math.min(MAX_LETTERS, MAX_SHARE * database.maxBytes)
  const lacking = (ids: string[]) => renewParts(database, ids)
  const take = async (known: KnownRun[], parts: Part[]): Promise<void> => {
    await noteParts(database, parts)
    const runs = known.map((run) => runOf(run, witness, nowMs))
    await noteRuns(database, runs, sender.mayWrite)
  }
  const thread = new Thread<LogThreadCalls>(new URL('./log-thread.js', import.meta.url), {
    job: 'an execution log',
    resourceLimits: { maxOldGenerationSizeMb: HEAP_MIB, maxYoungGenerationSizeMb: 8 },
    outOfMemory: () =>
      new CacheError('too-large', `the execution log needs over ${HEAP_MIB} MiB to be read`),
  })
  let state = 'the execution log could not be recorded'
  try {
    await thread.calls.readLog(log, { variablesKey, maxLetters }, lacking, take)
    state = 'read'
    return 'recorded'
  } catch (error) {
    if (!isCacheError(error, 'bad-request') && !isCacheError(error, 'too-large')) throw error
    state = messageOf(error)
    return 'refused'
  } finally {
    await thread.close()
    await database.query(
      `update builds set log_state = ?, log_due_ms = 0, revision = revision + 1, last_ms = ?
        where serial = ?`,
      ...[state, Date.now(), witness.build],
    )
  }
}
