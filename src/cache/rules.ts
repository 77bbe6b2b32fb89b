import { type Blobs, StoredBlobs } from './blobs.js'
import { type Chunks, StoredChunks } from './chunks/chunks.js'
import type { CacheContext } from './context.js'
import type { ReaderShare } from './reader-share/reader-share.js'
import { withReaderShare } from './reader-share/with-share.js'
import type { Purge } from './removals/purge.js'
import { removing } from './removals/removing.js'
import { type ResultRules, StoredResults } from './stored-results.js'
import { StoredValues, type Values } from './values.js'

/** The rules for each kind of entry. A feature can wrap them, and the rest of a cache uses those. */
export interface Rules {
  blobs: Blobs
  chunks: Chunks
  results: ResultRules
  kv: Values
  turbo: Values
  nx: Values
  /** Resolves to what else its admin should know. */
  purge(purge: Purge): Promise<string | undefined>
}

export function storedRules(context: CacheContext, share: ReaderShare | undefined): Rules {
  const shared = share && withReaderShare(context, share)
  const blobs = shared?.blobs ?? new StoredBlobs(context)
  return {
    blobs,
    chunks: new StoredChunks(context, blobs),
    results: shared?.results ?? new StoredResults(context),
    kv: new StoredValues(context, 'kv', 'last'),
    turbo: new StoredValues(context, 'turbo', 'last'),
    nx: new StoredValues(context, 'nx', 'first'),
    async purge(purge) {
      const walk = () => purge.run(context.store)
      await (purge.isDryRun ? walk() : removing(context, purge.removal, walk))
      return undefined
    },
  }
}
