import type { EntryInfo } from '../../store/entries.js'
import { type Blobs, StoredBlobs } from '../blobs.js'
import type { Caller } from '../caller.js'
import { type CacheContext, counted } from '../context.js'
import type { Download, Wanted } from '../download.js'
import { type ResultRules, StoredResults } from '../stored-results.js'
import type { ReaderShare } from './reader-share.js'

/**
 * Blobs and results for a cache that has a readers' share. Reads of blobs go on to the share after a
 * miss, and deletes reach it. Whatever lets a writer skip an upload, or makes a result a hit, does not.
 */
export function withReaderShare(
  context: CacheContext,
  share: ReaderShare,
): { blobs: Blobs; results: ResultRules } {
  class BlobsWithShare extends StoredBlobs {
    override async get(
      caller: Caller,
      hash: string,
      wanted: Wanted,
    ): Promise<Download | undefined> {
      const own = await super.get({ ...caller, counts: 'never' }, hash, wanted)
      const twin = own ? undefined : share.reading(caller)
      return counted(context, caller, 'cas', twin ? await share.blobs.get(twin, hash, wanted) : own)
    }

    /** A client that can upload may ask this to learn whether it has to. */
    override async head(caller: Caller, hash: string): Promise<EntryInfo | undefined> {
      const own = await super.head({ ...caller, counts: 'never' }, hash)
      const twin = own || !caller.cannotUpload ? undefined : share.reading(caller)
      return counted(context, caller, 'cas', twin ? await share.blobs.head(twin, hash) : own)
    }

    override async delete(caller: Caller, hash: string): Promise<boolean> {
      const wasInShare = await share.delete(caller, 'cas', hash)
      return (await super.delete(caller, hash)) || wasInShare
    }
  }

  class ResultsWithShare extends StoredResults {
    override async delete(caller: Caller, hash: string): Promise<boolean> {
      const wasInShare = await share.delete(caller, 'ac', hash)
      return (await super.delete(caller, hash)) || wasInShare
    }
  }

  return { blobs: new BlobsWithShare(context), results: new ResultsWithShare(context) }
}
