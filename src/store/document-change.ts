import { setTimeout } from 'node:timers/promises'
import { CacheError } from '../errors.js'
import { backoffMs } from '../net/retry.js'
import type { StoredDocument } from './documents.js'

const TRIES = 10
const PAUSE_MS = { first: 20, most: 1000 }

export interface Rewrite {
  bytes: Buffer
  /** The revision that was read. */
  from: string | undefined
  onWritten(revision: string): void
}

/**
 * Changes a document that other replicas may change too. `prepare` reads it, and gives undefined if
 * there is nothing to write. It is called again whenever another replica was quicker.
 */
export async function changeDocument(
  document: StoredDocument,
  description: string,
  prepare: () => Promise<Rewrite | undefined>,
): Promise<void> {
  for (let tries = 0; tries < TRIES; tries++) {
    if (tries > 0) await setTimeout(backoffMs(PAUSE_MS.first, tries - 1, PAUSE_MS.most))
    const rewrite = await prepare()
    if (!rewrite) return
    const revision = await document.write(rewrite.bytes, rewrite.from)
    if (revision !== undefined) return rewrite.onWritten(revision)
  }
  throw new CacheError('unavailable', `other replicas keep changing ${description}`)
}
