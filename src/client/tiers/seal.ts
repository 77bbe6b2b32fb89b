/**
 * A blob that is used in place would be hashed by every build. Its seal says that it has just been:
 * an mtime whose microseconds come from its hash. Any write breaks that, and so does the next
 * recorded use, so damage that leaves no trace in the times is found within minutes too.
 */
import fs from 'node:fs'
import { orUndefined } from '../../errors.js'

/** A seal is set up to two seconds before now, and setting it is the last change to the file. */
const MAX_LEAD_MS = 2100

/** Never a whole second, which is all that some filesystems keep. */
function microsOf(hash: string): number {
  return 10 + (Number.parseInt(hash.slice(0, 6), 16) % 999_980)
}

export function seal(file: string, hash: string): void {
  const seconds = Math.floor(Date.now() / 1000) - 1 + (microsOf(hash) + 0.5) / 1e6
  // If it is another user's, or the cache is read-only, it is hashed each time.
  orUndefined(() => fs.utimesSync(file, seconds, seconds))
}

export function isSealed({ mtimeMs, ctimeMs }: fs.Stats, hash: string): boolean {
  const offMicros = (mtimeMs % 1000) * 1000 - microsOf(hash)
  return offMicros > -1 && offMicros < 2 && Math.abs(ctimeMs - mtimeMs) < MAX_LEAD_MS
}
