import { BATCH_KEYS } from '../../cache/blobs.js'
import { checkChunkCount, MAX_CHUNK_BYTES } from '../../cache/chunks/limits.js'
import { yieldIfBusy } from '../../concurrency/pacing.js'
import { checkedDigest } from '../../content/reapi.js'
import { ContentAddressableStorage } from '../../proto/generated/remote-execution.js'
import { type Method, method } from '../../routing/grpc/call.js'
import { NOT_FOUND } from '../../routing/grpc/status.js'
import type { Services } from '../../routing/services.js'
import { admit } from './arguments.js'
import { cannotBeGuarded } from './lost-chunks.js'

/** Half of what Bazel allows a call. */
const SPLIT_PATIENCE_MS = 30_000
/** A chunk's digest in the answer. */
const ANSWER_ITEM_BYTES = 80

export function chunkMethods({ config, cache: { chunks } }: Services): Method[] {
  return [
    method(ContentAddressableStorage.SplitBlob, {
      access: 'read',
      kind: 'cas',
      async handle(request, call) {
        const { caller } = admit(call, request, config)
        const { hash, sizeBytes } = checkedDigest(request.blobDigest)
        if (cannotBeGuarded(call)) throw NOT_FOUND
        const list = await chunks.split(caller, hash, SPLIT_PATIENCE_MS)
        // Bazel then reads it whole. It would ask to split a chunk that is larger than its own.
        if (list?.blobBytes !== sizeBytes || list.largestBytes > MAX_CHUNK_BYTES) throw NOT_FOUND
        await call.work.take(ANSWER_ITEM_BYTES * list.length)
        const parts: Buffer[] = []
        for (let at = 0; at < list.length; at += BATCH_KEYS) {
          await yieldIfBusy()
          parts.push(call.encode({ chunkDigests: list.slice(at, at + BATCH_KEYS) }))
        }
        return parts
      },
    }),
    method(ContentAddressableStorage.SpliceBlob, {
      access: 'write-blobs',
      kind: 'cas',
      // Its digests become several lists of objects.
      requestFactor: 8,
      async handle(request, call) {
        const { caller, digestFunction } = admit(call, request, config)
        checkChunkCount(request.chunkDigests.length)
        const blob = checkedDigest(request.blobDigest)
        const digests = request.chunkDigests.map(checkedDigest)
        await chunks.splice(caller, { blob, chunks: digests, digestFunction })
        return { blobDigest: blob }
      },
    }),
  ]
}
