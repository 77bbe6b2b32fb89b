import { type Digest, isEmptyHash } from '../../content/digest.js'
import { checkLength, type SizeLimit } from '../../content/upload.js'
import { CacheError } from '../../errors.js'
import { MAX_CHUNKS } from '../../store/chunk-list.js'

/** What clients are asked to cut to. With another size, no new chunk would match a stored one. */
export const AVERAGE_CHUNK_BYTES = 512 * 1024
/** No chunk of theirs is larger, and they split every blob that is. */
export const MAX_CHUNK_BYTES = 4 * AVERAGE_CHUNK_BYTES
/** Naming a chunk again costs a client nothing, and the server has to hash it again. */
const MAX_REPEATED_BYTES = 4 * 1024 ** 3

export function checkChunkCount(count: number): void {
  if (count > MAX_CHUNKS)
    throw new CacheError('too-large', `a blob is spliced from at most ${MAX_CHUNKS} chunks`)
}

export function bytesIn(digests: readonly Digest[]): number {
  return digests.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0)
}

export function distinct(digests: readonly Digest[]): Digest[] {
  return [...new Map(digests.map((digest) => [digest.hash, digest])).values()]
}

/** Refuses what can be refused without a lookup, and returns the chunks that are not empty. */
export function checkedChunks(blob: Digest, chunks: readonly Digest[], limit: SizeLimit): Digest[] {
  checkChunkCount(chunks.length)
  checkLength(blob.sizeBytes, limit)
  const totalBytes = bytesIn(chunks)
  if (totalBytes !== blob.sizeBytes) {
    const message = `the chunks have ${totalBytes} bytes together, and the blob has ${blob.sizeBytes}`
    throw new CacheError('bad-request', message)
  }
  if (chunks.some(({ hash, sizeBytes }) => sizeBytes === 0 && !isEmptyHash(hash)))
    throw new CacheError('bad-request', 'a chunk of no bytes has the hash of other content')
  if (
    totalBytes > MAX_REPEATED_BYTES &&
    totalBytes - bytesIn(distinct(chunks)) > MAX_REPEATED_BYTES
  ) {
    const message = `the chunks of a blob repeat at most ${MAX_REPEATED_BYTES} bytes`
    throw new CacheError('too-large', message)
  }
  return chunks.filter(({ sizeBytes }) => sizeBytes > 0)
}
