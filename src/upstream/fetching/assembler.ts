import { LRUCache } from 'lru-cache'
import { isChunkOf } from '../../cache/chunks/spliced-entry.js'
import { passingChunks } from '../../content/last-use.js'
import { abandon } from '../../content/pieces.js'
import type { Upload } from '../../content/upload.js'
import { CacheError } from '../../errors.js'
import type { ChunkList } from '../../store/chunk-list.js'
import { type EntryKey, packKey } from '../../store/key.js'
import type { Contents } from './contents.js'

const CHUNKS_AT_ONCE = 8
const FAILED = { max: 10_000, ttl: 600_000 }

/** Makes the content of a blob that the upstream has given as a list. Only missing chunks are fetched. */
export class Assembler {
  /** A chunk may be barred from coming here while the blob is not. */
  readonly #failed = new LRUCache<string, true>(FAILED)

  constructor(
    private readonly contents: Contents,
    /** Resolves once a chunk is in the store, or will not be. */
    private readonly copy: (chunk: EntryKey) => Promise<unknown>,
  ) {}

  /** Whether to ask for its list, and not only for the whole. */
  mayTry(key: EntryKey): boolean {
    return key.kind === 'cas' && !this.#failed.has(packKey(key))
  }

  /** Nothing has verified that it is the blob. */
  uploadOf(key: EntryKey, list: ChunkList): Upload {
    return { chunks: this.#content(key, list), encoding: 'identity', declaredBytes: list.blobBytes }
  }

  async *#content(key: EntryKey, list: ChunkList): AsyncGenerator<Buffer> {
    const keyAt = (at: number): EntryKey => ({ ...key, name: list.at(at).hash })
    const copies: Promise<unknown>[] = []
    for (let at = 0; at < list.length; at++) {
      while (copies.length < Math.min(CHUNKS_AT_ONCE, list.length - at))
        copies.push(this.copy(keyAt(at + copies.length)).catch(() => {})) // It is missed below.
      await copies.shift()
      const chunk = await this.contents.download(keyAt(at))
      try {
        if (!chunk || !isChunkOf(list.sizeAt(at), chunk.info)) {
          this.#failed.set(packKey(key), true)
          throw new CacheError('unavailable', 'one of its chunks could not be fetched')
        }
        yield* passingChunks(chunk.body)
      } finally {
        if (chunk) abandon(chunk.body)
      }
    }
  }
}
