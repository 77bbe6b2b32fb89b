import { wholeBody } from '../../cache/download.js'
import { pacedRuns, yieldIfBusy } from '../../concurrency/pacing.js'
import { inParallel } from '../../concurrency/semaphore.js'
import type { Digest } from '../../content/digest.js'
import { checkedDigest } from '../../content/reapi.js'
import { uploadOf } from '../../content/upload.js'
import { isCacheError } from '../../errors.js'
import {
  type BatchBlob,
  type BatchReadBlobsResponse_Response,
  Compressor,
  ContentAddressableStorage,
} from '../../proto/generated/remote-execution.js'
import { Code } from '../../proto/generated/rpc.js'
import type { Draft } from '../../proto/message.js'
import { type Call, type Method, method } from '../../routing/grpc/call.js'
import { invalid, NOT_FOUND, statusOf } from '../../routing/grpc/status.js'
import type { Services } from '../../routing/services.js'
import { admit, MAX_ZSTD_WINDOW_BYTES } from './arguments.js'
import { spanOf } from './blob-span.js'

/**
 * Clients count only content against the limit, and each blob adds 80 bytes to a reply. Most accept
 * a reply of 4 MiB, and Buck2 one of twice the limit. So with a lower limit Buck2 has room for fewer
 * blobs, and with a higher one the others have. This leaves all of them room for 26,000.
 */
export const ADVERTISED_BATCH_BYTES = 2 * 1024 * 1024
/** For clients that are configured with a limit of their own. */
const MAX_BATCH_BYTES = 4 * 1024 * 1024 - 128 * 1024
/** Enough for the blobs of a batch to share their syncs. */
export const BATCH_LANES = 32
const ITEMS_PER_PART = 1024
/** An item's digest and status in the answer. */
const ANSWER_ITEM_BYTES = 160
/** Shorter content is only longer as zstd. */
const MIN_ZSTD_BYTES = 256

/** An update's has some of these fields. */
type ItemAnswer = Draft<BatchReadBlobsResponse_Response>

function checkedBytes<Item>(items: readonly Item[], sizeOf: (item: Item) => number): number {
  const bytes = items.reduce((sum, item) => sum + Math.max(0, sizeOf(item)), 0)
  if (bytes <= MAX_BATCH_BYTES) return bytes
  throw invalid(`a batch holds at most ${MAX_BATCH_BYTES} bytes: use ByteStream for more`)
}

export function batchMethods({ config, cache: { blobs }, reportFailure }: Services): Method[] {
  /** The items of a batch succeed or fail each by itself. */
  async function respondToEach<Item>(
    call: Call<object, { responses: BatchReadBlobsResponse_Response[] }>,
    items: readonly Item[],
    contentBytes: number,
    digestOf: (item: Item) => Digest | undefined,
    work: (item: Item) => Promise<ItemAnswer | undefined>,
  ): Promise<Buffer[]> {
    const respond = async (item: Item): Promise<ItemAnswer> => {
      await yieldIfBusy()
      if (call.interruption) throw call.interruption
      const digest = digestOf(item)
      try {
        return { digest, status: {}, ...(await work(item)) }
      } catch (error) {
        reportFailure(error)
        const { name, message } = statusOf(isCacheError(error, 'corrupt') ? NOT_FOUND : error)
        const status = { code: Code[name], message: name === 'NOT_FOUND' ? '' : message }
        return { digest, status }
      }
    }
    // The content is there as it was read, and then encoded.
    await call.work.take(2 * contentBytes + ANSWER_ITEM_BYTES * items.length)
    const parts: Buffer[] = []
    for await (const run of pacedRuns(items, ITEMS_PER_PART)) {
      parts.push(call.encode({ responses: await inParallel(run, BATCH_LANES, respond) }))
    }
    return parts
  }

  return [
    method(ContentAddressableStorage.BatchUpdateBlobs, {
      access: 'write-blobs',
      kind: 'cas',
      handle(request, call) {
        const { caller, digestFunction } = admit(call, request, config)
        checkedBytes(request.requests, ({ data }) => data.length)
        const store = async ({ digest, data, compressor }: BatchBlob) => {
          call.receivedBytes += data.length
          const { hash, sizeBytes: declaredBytes } = checkedDigest(digest)
          if (compressor !== Compressor.IDENTITY && compressor !== Compressor.ZSTD) {
            throw invalid('the compressor must be zstd')
          }
          const upload = {
            ...uploadOf(data, compressor === Compressor.ZSTD ? 'zstd' : 'identity'),
            declaredBytes,
            maxWindowBytes: MAX_ZSTD_WINDOW_BYTES,
          }
          await blobs.put(caller, hash, upload, digestFunction)
          return undefined
        }
        return respondToEach(call, request.requests, 0, ({ digest }) => digest, store)
      },
    }),
    method(ContentAddressableStorage.BatchReadBlobs, {
      access: 'read',
      kind: 'cas',
      handle(request, call) {
        const { caller } = admit(call, request, config)
        const bytes = checkedBytes(request.digests, ({ sizeBytes }) => sizeBytes)
        const takesZstd = request.acceptableCompressors.includes(Compressor.ZSTD)
        const read = async (message: Digest) => {
          const digest = checkedDigest(message)
          const acceptsZstd = takesZstd && digest.sizeBytes >= MIN_ZSTD_BYTES
          const download = await blobs.get(caller, digest.hash, {
            acceptsZstd,
            span: spanOf(digest),
          })
          if (!download) throw NOT_FOUND
          call.sentBytes += download.bodyBytes
          const compressor = download.encoding === 'zstd' ? Compressor.ZSTD : Compressor.IDENTITY
          return { data: await wholeBody(download), compressor }
        }
        return respondToEach(call, request.digests, bytes, (digest) => digest, read)
      },
    }),
  ]
}
