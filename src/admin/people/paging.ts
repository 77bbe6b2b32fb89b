import { z } from 'zod'
import type { Paging } from '../../auth/people/rows.js'
import { CacheError, orUndefined } from '../../errors.js'

const PAGE_ROWS = 200
const place = z.tuple([z.string(), z.string()])

/** One page of what `read` gives, and the cursor of the next. */
export async function pageOf<Row>(
  cursor: string | undefined,
  read: (paging: Paging) => Promise<Row[]>,
  placeOf: (row: Row) => Paging['after'],
): Promise<{ rows: Row[]; next: string | null }> {
  const after = orUndefined(() =>
    place.parse(JSON.parse(Buffer.from(cursor ?? '', 'base64url').toString())),
  )
  if (cursor && !after) throw new CacheError('bad-request', 'cursor: it is not one of ours')
  const rows = await read({ after, limit: PAGE_ROWS + 1 })
  const last = rows.splice(PAGE_ROWS).length > 0 && rows.at(-1)
  const next = last ? Buffer.from(JSON.stringify(placeOf(last))).toString('base64url') : null
  return { rows, next }
}
