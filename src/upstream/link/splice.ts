import { orUndefined } from '../../errors.js'
import type { ChunkList } from '../../store/chunk-list.js'
import type { EntryKey } from '../../store/key.js'
import { LIST_TYPE, spliceAnswer } from '../wire/chunks.js'
import { type Origin, originHeaders } from '../wire/headers.js'
import { namespacePath } from './entry-paths.js'
import type { UpstreamStore } from './upstream-store.js'

/** The upstream answers once it has hashed the blob. */
const WAIT = { leastMs: 60_000, bytesPerMs: 10_000 }
const MAX_ANSWER_BYTES = 4096

/**
 * Has an aria-cache store a blob as its list. Resolves to false if it lacks a chunk, and to
 * undefined if it is a release that cannot splice.
 */
export async function spliceThere(
  upstream: UpstreamStore,
  { namespace, name }: EntryKey,
  list: ChunkList,
  origin: Required<Origin>,
): Promise<boolean | undefined> {
  const writtenMs = origin.writtenMs + upstream.health.leadMs
  const request = {
    path: `${namespacePath(namespace)}/v1/blobs/splice?hash=${name}`,
    headers: { ...originHeaders({ ...origin, writtenMs }), 'content-type': LIST_TYPE },
    body: list.bytes,
    answerMs: WAIT.leastMs + Math.ceil(list.blobBytes / WAIT.bytesPerMs),
  }
  const bytes = await upstream.postBytes(request, MAX_ANSWER_BYTES)
  if (!bytes) return undefined
  const answer = orUndefined(() => spliceAnswer.parse(JSON.parse(String(bytes))))
  if (!answer) throw upstream.unusable('its answer to a splice is malformed')
  return answer.isStored
}
