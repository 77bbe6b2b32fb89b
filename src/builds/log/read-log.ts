import { Fingerprints, lackingIn, type Part } from '../fingerprints.js'
import type { KnownRun } from '../records/runs.js'
import { Distiller } from './distiller.js'
import { entriesIn, malformed, over } from './entries.js'

/** Of this thread's work, without its waits for the database. Logs are read one at a time. */
const MAX_BUSY_MS = 60_000

/** `take` gets the parts that `lacking` has picked, and it reads on meanwhile. It throws a CacheError for a log that is refused. */
export async function readLog(
  log: Buffer,
  { variablesKey, maxLetters }: { variablesKey: string; maxLetters: number },
  lacking: (ids: string[]) => Promise<string[]>,
  take: (runs: KnownRun[], parts: Part[]) => Promise<void>,
): Promise<void> {
  const distiller = new Distiller(new Fingerprints(variablesKey), maxLetters)
  const start = performance.eventLoopUtilization()
  let taking = Promise.resolve()
  /** Two batches are under way, so that neither this thread nor the database waits for the other. */
  const passOn = (): Promise<void> => {
    const { runs, parts } = distiller.takeBatch()
    const before = taking
    taking = Promise.all([lackingIn(parts, lacking), before]).then(([wanted]) => take(runs, wanted))
    taking.catch(() => {}) // It is awaited next, unless the log is refused before that.
    return before
  }
  let count = 0
  for await (const entry of entriesIn(log)) {
    if (count++ === 0 && !entry.invocation) throw malformed('it does not start with an invocation')
    if (count % 16 === 0 && performance.eventLoopUtilization(start).active > MAX_BUSY_MS)
      throw over(`${MAX_BUSY_MS / 1000} s to read`)
    distiller.add(entry)
    if (distiller.isBatchFull) await passOn()
  }
  if (count === 0) throw malformed('it is empty')
  await passOn()
  await taking
}
