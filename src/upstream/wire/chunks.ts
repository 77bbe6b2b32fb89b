/** A spliced blob travels as its list, in the form of store/chunk-list.ts. */
import { z } from 'zod'
import { MAX_CHUNKS, ROW_BYTES } from '../../store/chunk-list.js'

/** A GET that accepts it may be answered with a blob's list, in place of its content. */
export const LIST_TYPE = 'application/vnd.aria-cache.chunks'

export const LIST_LIMIT = {
  bytes: MAX_CHUNKS * ROW_BYTES,
  description: `a list of ${MAX_CHUNKS} chunks`,
}

export const spliceAnswer = z.object({ isStored: z.boolean() })
