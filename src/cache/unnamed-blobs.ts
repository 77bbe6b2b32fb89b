import { randomUUID } from 'node:crypto'
import { type Digest, type DigestFunction, hashing, hashOf } from '../content/digest.js'
import { abandon } from '../content/pieces.js'
import { type Upload, uploadOf } from '../content/upload.js'
import { CacheError } from '../errors.js'
import { recycle } from '../runtime/buffers.js'
import type { Blobs } from './blobs.js'
import { type Caller, keyFor } from './caller.js'
import { type CacheContext, writeOptions } from './context.js'

export type PutUnnamed = (
  caller: Caller,
  upload: Upload,
  digestFunction: DigestFunction,
) => Promise<Digest>

/**
 * A record has its key in each frame's checksum, so large content is first stored under a random
 * key and then copied. That keeps it within the store's size, on every backend.
 */
export function unnamedBlobs(
  { store, transfers, blobLimit }: CacheContext,
  blobs: Blobs,
): PutUnnamed {
  return async (caller, upload, digestFunction) => {
    const draft = keyFor(caller, 'kv', `.draft/${randomUUID()}`)
    const digest = { hash: '', sizeBytes: 0 }
    const small = await transfers.receive(upload, blobLimit(caller.namespace), async (content) => {
      if (Buffer.isBuffer(content)) return Buffer.from(content)
      const hashed = hashing(content, [digestFunction], ([hash], sizeBytes) =>
        Object.assign(digest, { hash, sizeBytes }),
      )
      return void (await store.write(draft, hashed, writeOptions(caller, upload)))
    })
    if (small) {
      const hash = hashOf(digestFunction, small)
      await blobs.put(caller, hash, uploadOf(small), digestFunction)
      return { hash, sizeBytes: small.length }
    }

    let body: Buffer | AsyncIterable<Buffer> | undefined
    try {
      const entry = await store.read(draft, 'plain')
      body = entry && (await transfers.reread(entry))?.body
      if (!body)
        throw new CacheError('unavailable', 'the content was evicted as it was being stored')
      const copy = {
        chunks: recycled(body),
        encoding: 'identity',
        declaredBytes: digest.sizeBytes,
      } as const
      await blobs.put(caller, digest.hash, copy, digestFunction)
      return digest
    } finally {
      if (body) abandon(body)
      await store.delete(draft)
    }
  }
}

/** Each chunk of an upload need be good only until the next is asked for. */
async function* recycled(body: Buffer | AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  for await (const chunk of Buffer.isBuffer(body) ? [body] : body) {
    yield chunk
    recycle(chunk)
  }
}
