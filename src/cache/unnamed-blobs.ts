import { randomUUID } from 'node:crypto'
import { type Digest, type DigestFunction, hashing, hashOf } from '../content/digest.js'
import { passingChunks } from '../content/last-use.js'
import { abandon } from '../content/pieces.js'
import { type Upload, uploadOf } from '../content/upload.js'
import { CacheError } from '../errors.js'
import type { EntryKey } from '../store/key.js'
import type { Blobs } from './blobs.js'
import { type Caller, keyFor } from './caller.js'
import { type CacheContext, writeOptions } from './context.js'

export type PutUnnamed = ReturnType<typeof unnamedBlobs>

/**
 * A record has its key in each frame's checksum, so large content is first stored under a random
 * key and then copied. That keeps it within the store's size, on every backend.
 */
export function unnamedBlobs(context: CacheContext, blobs: Blobs) {
  const { store, transfers, blobLimit } = context
  return async (caller: Caller, upload: Upload, digestFunction: DigestFunction) => {
    const draft = keyFor(caller, 'kv', `.draft/${randomUUID()}`)
    const digest: Digest = { hash: '', sizeBytes: 0 }
    const small = await transfers.receive(
      caller.work,
      upload,
      blobLimit(caller.namespace),
      async (content) => {
        if (Buffer.isBuffer(content)) return Buffer.from(content)
        const hashed = hashing(content, [digestFunction], ([hash], sizeBytes) =>
          Object.assign(digest, { hash, sizeBytes }),
        )
        return void (await store.write(draft, hashed, writeOptions(caller, upload)))
      },
    )
    if (small) {
      const hash = hashOf(digestFunction, small)
      await blobs.put(caller, hash, uploadOf(small), digestFunction)
      return { hash, sizeBytes: small.length }
    }

    try {
      if (await copyBlob(context, draft, blobs, caller, digest.hash, digestFunction)) return digest
      throw new CacheError('unavailable', 'the content was evicted as it was being stored')
    } finally {
      await store.delete(draft)
    }
  }
}

/** Stores an entry's content as the caller's blob. Resolves to false if the entry has gone. */
export async function copyBlob(
  { store, transfers }: CacheContext,
  source: EntryKey,
  blobs: Blobs,
  caller: Caller,
  hash: string,
  digestFunction: DigestFunction | undefined,
): Promise<boolean> {
  const entry = await store.read(source, 'plain')
  const body = entry && (await transfers.reread(entry))?.body
  if (!entry || !body) return false
  try {
    const declaredBytes = entry.info.logicalBytes
    const copy: Upload = { chunks: passingChunks(body), encoding: 'identity', declaredBytes }
    await blobs.put(caller, hash, copy, digestFunction)
    return true
  } finally {
    abandon(body)
  }
}
