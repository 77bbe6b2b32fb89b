import type { Entries } from '../store/entries.js'
import { limitName, NamespaceRules } from '../store/eviction/namespace-rules.js'
import type { EvictionPolicy } from '../store/eviction/policy.js'
import { isTwin, ownerOf } from '../store/reader-share.js'
import { type CacheContext, smallerLimit } from './context.js'

/** Leaves room below the low watermark for a download's binding, and for rounding to blocks. */
const DOWNLOAD_FILL = 0.9

/** Returns the function that gives the largest entry that a namespace accepts now. */
export function blobLimits(
  policy: EvictionPolicy,
  maxBlobBytes: number,
  store: Entries,
): CacheContext['blobLimit'] {
  const rules = new NamespaceRules(policy)
  const configured = { bytes: maxBlobBytes, description: 'storage.max_blob_size' }
  const ofRules = rules.all.map((rule) => ({
    bytes: Math.floor((rule.maxBytes ?? Infinity) * policy.lowWatermark),
    description: `what ${limitName(rule)} has room for`,
  }))
  const ofShare = {
    bytes: Math.floor((policy.readerShareBytes ?? 0) * policy.lowWatermark * DOWNLOAD_FILL),
    description: 'what assets.reader_share allows a token without the write scope',
  }
  return (namespace) => {
    const room = { bytes: store.maxEntryBytes, description: 'what storage.max_size has room for' }
    let limit = smallerLimit(configured, room)
    for (const rule of rules.of(ownerOf(namespace)).rules)
      limit = smallerLimit(limit, ofRules[rule] ?? limit)
    return isTwin(namespace) ? smallerLimit(limit, ofShare) : limit
  }
}
