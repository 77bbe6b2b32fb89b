import { Fingerprints } from '../fingerprints.js'
import { Distiller, type LogBatch } from './distiller.js'
import { entriesIn, malformed } from './entries.js'

/** Reads on while `take` has the last batch. It throws a CacheError for a log that is refused. */
export async function readLog(
  log: Buffer,
  variablesKey: string,
  take: (batch: LogBatch) => Promise<void>,
): Promise<void> {
  const distiller = new Distiller(new Fingerprints(variablesKey))
  let taking: Promise<void> | undefined
  let hasBegun = false
  for await (const entry of entriesIn(log)) {
    if (!hasBegun && !entry.invocation) throw malformed('it does not start with an invocation')
    hasBegun = true
    distiller.add(entry)
    if (!distiller.isBatchFull) continue
    await taking
    taking = take(distiller.takeBatch())
    taking.catch(() => {}) // It is awaited next, unless the log is refused before that.
  }
  if (!hasBegun) throw malformed('it is empty')
  await taking
  await take(distiller.takeBatch())
}
