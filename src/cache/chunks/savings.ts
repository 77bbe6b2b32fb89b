import { LRUCache } from 'lru-cache'
import type { Digest } from '../../content/digest.js'

export interface SeenChunk extends Digest {
  writtenMs: number
}

/** No upload of one blob's chunks is expected to take longer. */
const UPLOAD_MS = 3_600_000
const REMEMBERED_CHUNKS = 50_000

/**
 * Tells the chunks that were uploaded for a splice from those that it found there. A client does not
 * say, so a chunk counts as uploaded for the first splice that names it soon after its writing.
 */
export class Savings {
  readonly #startMs = Date.now()
  readonly #spliced = new LRUCache<string, number>({ max: REMEMBERED_CHUNKS })

  async reusedBytes(namespace: string, chunks: readonly SeenChunk[]): Promise<number> {
    const sinceMs = Math.max(this.#startMs, Date.now() - UPLOAD_MS)
    let bytes = 0
    for (const { hash, sizeBytes, writtenMs } of chunks) {
      const id = `${hash} ${namespace}`
      if (writtenMs < sinceMs || this.#spliced.get(id) === writtenMs) bytes += sizeBytes
      else this.#spliced.set(id, writtenMs)
    }
    return bytes
  }
}

export type SavingsCalls = Pick<Savings, 'reusedBytes'>
