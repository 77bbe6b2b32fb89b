import type { Listed } from '../store/entries.js'
import { isTwin, ownerOf } from '../store/reader-share.js'
import type { EntrySummary } from './schemas/entries.js'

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
