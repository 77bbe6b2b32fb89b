import { pacedRuns, yieldIfBusy } from '../../concurrency/pacing.js'
import { type Digest, type DigestFunction, isEmptyHash } from '../../content/digest.js'
import { forEachChunk } from '../../content/last-use.js'
import { CacheError, isCacheError } from '../../errors.js'
import { ChunkList, isSpliced } from '../../store/chunk-list.js'
import { storeBytesFor } from '../../store/entries.js'
import type { EntryKey } from '../../store/key.js'
import { BATCH_KEYS, type Blobs } from '../blobs.js'
import { type Caller, keyFor } from '../caller.js'
import { type CacheContext, stampOf } from '../context.js'
import { findFirst } from '../fallbacks.js'
import { unlessRemoved } from '../removals/removing.js'
import { copyBlob } from '../unnamed-blobs.js'
import { Verifier } from '../verifier.js'
import { checkChunkCount, checkedChunks, distinct } from './limits.js'
import type { SeenChunk } from './savings.js'

export interface Splice {
  blob: Digest
  chunks: readonly Digest[]
  /** Without it, any of the configured ones may match. */
  digestFunction?: DigestFunction
}

/** The rules for blobs that are made of other blobs. */
export interface Chunks {
  /**
   * The chunks of a spliced blob, which it counts as a use of. Undefined for one that is missing or
   * stored whole. `patienceMs` is how long it may wait for chunks that have to be brought here.
   */
  split(caller: Caller, hash: string, patienceMs: number): Promise<ChunkList | undefined>
  /** Stores a blob as the list of its chunks, once it has verified that they make it. */
  splice(caller: Caller, splice: Splice): Promise<void>
}

export function missingChunk({ hash, sizeBytes }: Digest): CacheError {
  return new CacheError('not-found', `the chunk ${hash}/${sizeBytes} is not in the cache`)
}

export class StoredChunks implements Chunks {
  readonly #verifier: Verifier

  constructor(
    private readonly context: CacheContext,
    private readonly blobs: Blobs,
  ) {
    this.#verifier = new Verifier(context.digests)
  }

  async split(caller: Caller, hash: string): Promise<ChunkList | undefined> {
    const { store } = this.context
    const found = await findFirst(caller, 'cas', hash, async (key) => {
      const [info] = await store.stat([key])
      return info && { list: await store.chunksOf(key, info) }
    })
    return found?.list
  }

  async splice(caller: Caller, splice: Splice): Promise<void> {
    const { context } = this
    const { blob, digestFunction } = splice
    const limit = context.blobLimit(caller.namespace)
    const given = checkedChunks(blob, splice.chunks, limit)
    const key = keyFor(caller, 'cas', blob.hash)
    try {
      await unlessRemoved(context, caller, key, async () => {
        await this.#copyFromFallbacks(caller, given, digestFunction)
        const chunks = await this.#plainChunks(caller, given)
        if (chunks.length < 2) return checkIsItself(blob, chunks[0])
        const list = ChunkList.of(checkedChunks(blob, chunks, limit))
        await this.#verify(caller, list, splice)
        if (await this.#keep(caller, key, list))
          context.events.spliced(caller, blob.sizeBytes, await this.#savedBytes(caller, chunks))
      })
    } catch (error) {
      if (isCacheError(error, 'digest-mismatch')) context.events.digestMismatch()
      throw error
    }
  }

  /**
   * A client does not upload a chunk that a fallback has. But a list names only chunks of its own
   * namespace, or it would show them to whoever may not read that fallback.
   */
  async #copyFromFallbacks(
    caller: Caller,
    chunks: readonly Digest[],
    digestFunction: DigestFunction | undefined,
  ): Promise<void> {
    const { context, blobs } = this
    if (caller.fallbacks.length === 0) return
    const elsewhere = await blobs.missing({ ...caller, fallbacks: [] }, distinct(chunks))
    const [lost] = await blobs.missing(caller, elsewhere)
    if (lost) throw missingChunk(lost)
    for (const { hash } of elsewhere) {
      if (caller.work.interruption) throw caller.work.interruption
      for (const namespace of caller.fallbacks) {
        const source = keyFor({ namespace }, 'cas', hash)
        if (await copyBlob(context, source, blobs, caller, hash, digestFunction)) break
      }
    }
  }

  /** A chunk that is itself spliced gives way to its own chunks. It throws if one is missing. */
  async #plainChunks(caller: Caller, chunks: readonly Digest[]): Promise<SeenChunk[]> {
    const { store } = this.context
    const plain: SeenChunk[] = []
    for await (const run of pacedRuns(chunks, BATCH_KEYS)) {
      if (caller.work.interruption) throw caller.work.interruption
      const keys = run.map(({ hash }) => keyFor(caller, 'cas', hash))
      for (const [at, info] of (await store.stat(keys)).entries()) {
        const chunk = run[at] as Digest
        if (info?.logicalBytes !== chunk.sizeBytes) throw missingChunk(chunk)
        if (isSpliced(info)) {
          const list = await store.chunksOf(keys[at] as EntryKey, info)
          if (!list) throw missingChunk(chunk)
          for (const inner of list.slice()) plain.push({ ...inner, writtenMs: 0 })
        } else plain.push({ ...chunk, writtenMs: info.writtenMs })
        checkChunkCount(plain.length)
      }
    }
    return plain
  }

  /** It is a download that nobody gets, and has the same limits. */
  async #verify({ namespace, work }: Caller, list: ChunkList, splice: Splice): Promise<void> {
    const { store, transfers } = this.context
    const send = () => transfers.send(work, store.preview(namespace, list), {})
    const download = await transfers.lookUp(work, send)
    if (!download) throw evicted()
    const content = this.#verifier.verified(download.body, splice.blob.hash, splice.digestFunction)
    await forEachChunk(content, () => {
      if (work.interruption) throw work.interruption
      return yieldIfBusy()
    }).catch((error) => {
      throw isCacheError(error, 'corrupt') ? evicted() : error
    })
  }

  /** A blob that is there stays as it is, as with an upload. Resolves to whether the list was stored. */
  async #keep(caller: Caller, key: EntryKey, list: ChunkList): Promise<boolean> {
    const { store } = this.context
    const [stored] = await store.stat([key], { verify: true })
    let isStored = false
    if (!stored || caller.renews?.(stored)) {
      const declaredBytes = list.bytes.length
      await caller.work.take(declaredBytes + storeBytesFor(store, declaredBytes))
      const options = { ...stampOf(caller), declaredBytes, ifAbsent: !stored }
      isStored = await store.writeList(key, list, options)
      // Eviction may have taken the first chunks while the last were hashed.
      if (!(await store.stat([key]))[0]) throw evicted()
    }
    await store.settle()
    return isStored
  }

  async #savedBytes({ namespace }: Caller, chunks: readonly SeenChunk[]): Promise<number> {
    let bytes = 0
    for await (const run of pacedRuns(chunks, BATCH_KEYS))
      bytes += await this.context.savings.reusedBytes(namespace, run)
    return bytes
  }
}

/** A blob of one chunk is that chunk, which is stored already. */
function checkIsItself(blob: Digest, chunk: Digest | undefined): void {
  if (chunk ? chunk.hash === blob.hash : isEmptyHash(blob.hash)) return
  throw new CacheError('digest-mismatch', 'digest mismatch: the chunks do not make this blob')
}

function evicted(): CacheError {
  return new CacheError('not-found', 'a chunk was removed during the splice: upload it again')
}
