/** While a process has a hold, the clean-up leaves every file that has been used since that began. */

import fs from 'node:fs'
import { orUndefined } from '../../errors.js'
import { namesIn } from '../../system/if-there.js'
import { type LocalCache, TOUCH_GAP_MS } from './local-cache.js'
import { isLocked, type Release, tryLock } from './lock.js'

/** Longer than a lock's, since a laptop may sleep in the middle of a build. */
const STALE_MS = 24 * 3_600_000

export function holdRecentFiles(local: LocalCache): Release {
  const name = `${Date.now()}-${process.pid}-${Math.random().toString(36).slice(2)}`
  // Where nothing can be written, nothing is cleaned up.
  return orUndefined(() => tryLock(`${local.base}/holds/${name}`)) ?? (() => {})
}

/** Files with this mtime or a later one must stay. It removes the holds of processes that have ended. */
export function heldSinceMs(local: LocalCache): number {
  let sinceMs = Infinity
  for (const name of namesIn(`${local.base}/holds`)) {
    const file = `${local.base}/holds/${name}`
    // A use leaves an mtime that is recent enough as it is.
    if (isLocked(file, STALE_MS))
      sinceMs = Math.min(sinceMs, Number.parseInt(name, 10) - TOUCH_GAP_MS || Infinity)
    else fs.rmSync(file, { force: true })
  }
  return sinceMs
}
