import { isHash } from '../content/digest.js'
import type { Kind } from '../store/key.js'
import { isTwin, ownerOf } from '../store/reader-share.js'
import type { Listed } from '../store/store.js'
import type { EntrySummary } from './schemas/entries.js'

/** The stored name for a key that a person gave. Bazel prints a digest as HASH/SIZE. */
export function storedName(kind: Kind, key: string): string {
  const hash = key.toLowerCase().replace(/\/\d+$/, '')
  return (kind === 'cas' || kind === 'ac') && isHash(hash) ? hash : key
}

export function summaryOf({ key, info }: Listed): EntrySummary {
  return {
    namespace: ownerOf(key.namespace),
    kind: key.kind,
    key: key.name,
    sizeBytes: info.logicalBytes,
    writer: info.writer,
    writtenAt: new Date(info.writtenMs).toISOString(),
    ...(isTwin(key.namespace) && { isInReaderShare: true }),
  }
}
