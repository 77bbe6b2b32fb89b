import type { Digest, DigestFunction } from '../../content/digest.js'
import type { Kind } from '../../store/key.js'
import { hasTwin, twinOf } from '../../store/reader-share.js'
import { type Blobs, StoredBlobs } from '../blobs.js'
import { type Caller, keyFor } from '../caller.js'
import type { CacheContext } from '../context.js'
import { Results } from '../results.js'
import { StoredResults } from '../stored-results.js'
import { copyBlob, type PutUnnamed, unnamedBlobs } from '../unnamed-blobs.js'

/**
 * The cache rules over readers' downloads. No feature wraps them, and they take only a caller from
 * `writing` or `reading`. Any reader can evict what is here, so nothing outside may rest on it.
 */
export class ReaderShare {
  readonly blobs: Blobs
  readonly results: Results
  readonly putUnnamed: PutUnnamed

  constructor(private readonly context: CacheContext) {
    this.blobs = new StoredBlobs(context)
    this.results = new Results(context, new StoredResults({ ...context, hotBytes: 0 }))
    this.putUnnamed = unnamedBlobs(context, this.blobs)
  }

  /** The caller in the twin of its own namespace. It throws if there is none. */
  writing(caller: Caller): Caller {
    return { ...caller, namespace: twinOf(caller.namespace), fallbacks: [], counts: 'never' }
  }

  /** The caller in the twins of its namespace and its fallbacks, if any has one. */
  reading(caller: Caller): Caller | undefined {
    const twins = [caller.namespace, ...caller.fallbacks].filter(hasTwin).map(twinOf)
    const [namespace, ...fallbacks] = twins
    return namespace ? { ...caller, namespace, fallbacks, counts: 'never' } : undefined
  }

  /** Those that a read would not find here either. */
  async lacking(caller: Caller, digests: Digest[]): Promise<Digest[]> {
    const twin = this.reading(caller)
    return twin ? this.blobs.missing(twin, digests) : digests
  }

  /** Stores a download again, as the caller's own. Resolves to false if it has gone. */
  async copyTo(
    target: Blobs,
    caller: Caller,
    hash: string,
    digestFunction: DigestFunction,
  ): Promise<boolean> {
    const twin = this.reading(caller)
    for (const namespace of twin ? [twin.namespace, ...twin.fallbacks] : []) {
      const source = keyFor({ namespace }, 'cas', hash)
      if (await copyBlob(this.context, source, target, caller, hash, digestFunction)) return true
    }
    return false
  }

  async delete(caller: Caller, kind: Kind, name: string): Promise<boolean> {
    const { store } = this.context
    return hasTwin(caller.namespace) && store.delete(keyFor(this.writing(caller), kind, name))
  }
}
