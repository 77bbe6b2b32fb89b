import type { Readable } from 'node:stream'
import type { ObjectFacts } from '../object-store.js'
import { BodySource, type Resume } from './body-source.js'
import type { Connection } from './connection.js'
import { BucketFailure, undefinedIfMissing } from './failure.js'

/** The first and the last byte. */
export type Range = [number, number]

/** The answer to one request for an object, or for a range of it. */
export interface Piece extends Omit<ObjectFacts, 'bytes'> {
  body: Readable
  bodyBytes: number
  contentRange: string | undefined
  /** Like `version`, but no touch changes it. */
  contentId: string
}

/** `ObjectStore.get`. A body that breaks off is taken up again, while the content is the same. */
export async function resumingDownload(
  connection: Connection,
  operation: string,
  fetch: (range: Range | undefined) => Promise<Piece>,
  firstBytes: number | undefined,
): Promise<(ObjectFacts & { body: BodySource }) | undefined> {
  const first = await fetch(firstBytes === undefined ? undefined : [0, firstBytes - 1])
    .catch((error) => {
      // An empty object has no range.
      if (error instanceof BucketFailure && error.status === 416) return fetch(undefined)
      throw error
    })
    .catch(undefinedIfMissing)
  if (!first) return undefined
  const { bodyBytes, contentId, modifiedMs, version } = first
  const resume: Resume = async (bytesLeft, cause, mayAsk) => {
    const range: Range = [bodyBytes - bytesLeft, bodyBytes - 1]
    const rest = mayAsk && contentId ? await fetch(range).catch(undefinedIfMissing) : undefined
    const isRest = rest?.contentId === contentId && rest.bodyBytes === bytesLeft
    connection.options.onRequest(operation, isRest ? 'retried' : 'error')
    if (isRest) return rest.body
    rest?.body.destroy()
    throw new connection.Failure(operation, cause)
  }
  const body = new BodySource(first.body, bodyBytes, connection.stallMs, resume)
  const bytes = Number(first.contentRange?.split('/')[1] ?? bodyBytes)
  return { body, bytes, modifiedMs, version }
}
