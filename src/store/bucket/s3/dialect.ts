import type { Condition } from '../object-store.js'

/** What S3 servers do differently. It starts as AWS's, and the check at start finds out the rest. */
export class Dialect {
  /** Ceph matches only an ETag without its quotes, R2 only one with them, and AWS both. */
  quotesEtags = false
  /** Without it we check conditions ourselves, which only one replica can do safely. */
  hasConditions = true
  /** The conditions that a copy is sent with, and whether their ETag is quoted. */
  copy = { onSource: true, onTarget: true, quotesEtags: false }
  /** The server takes a copy's conditions, and does not honour them. */
  ignoresCopyConditions = false
  hasBatchDelete = true
  /** MinIO takes the prefix of a listing of uploads for a whole name. */
  listsUploadsByPrefix = true
}

/** The form in which we hold ETags. */
export function unquoted(etag: string | undefined): string {
  return etag?.replace(/^W\//, '').replaceAll('"', '') ?? ''
}

export function etagIn({ quotesEtags }: { quotesEtags: boolean }, etag: string): string {
  return quotesEtags ? `"${etag}"` : etag
}

export function conditionHeaders(dialect: Dialect, condition: Condition | undefined) {
  if (!condition) return {}
  return 'ifVersion' in condition
    ? { IfMatch: etagIn(dialect, condition.ifVersion) }
    : { IfNoneMatch: '*' }
}
