import type protobuf from 'protobufjs'
import { withoutFallbacks } from '../../cache/fallbacks.js'
import { recycle } from '../../content/frame-buffers.js'
import { rawFrame } from '../../content/raw-frame.js'
import type { Services } from '../services.js'
import { spanOf } from './blob-span.js'
import type { Call, Method } from './call.js'
import { parseResourceName } from './resource-name.js'
import { invalid, notFound } from './status.js'

type Int64 = number | protobuf.Long

interface ReadRequest {
  resourceName: string
  readOffset: Int64
  readLimit: Int64
}

interface WriteRequest {
  resourceName: string
  writeOffset: Int64
  finishWrite: boolean
  data: Uint8Array
}

/** The data of a Write. Uploads are never resumed, so it must start at 0 and be finished. */
class WriteData implements AsyncIterable<Buffer> {
  receivedBytes = 0

  constructor(
    private readonly first: WriteRequest,
    private readonly rest: AsyncIterator<WriteRequest>,
    private readonly call: Call,
  ) {}

  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer> {
    for (
      let request: WriteRequest | undefined = this.first;
      request;
      request = (await this.rest.next()).value
    ) {
      if (request.resourceName !== '' && request.resourceName !== this.first.resourceName) {
        throw invalid('resource_name changed during the write')
      }
      if (Number(request.writeOffset) !== this.receivedBytes) {
        throw invalid(`write_offset must be ${this.receivedBytes}`)
      }
      this.receivedBytes += request.data.length
      this.call.tally.receivedBytes += request.data.length
      if (request.data.length > 0) yield request.data as Buffer
      if (request.finishWrite) return
    }
    throw invalid('the write ended without finish_write, and nothing was stored')
  }
}

export function byteStreamMethods({ cache: { blobs } }: Services): Method[] {
  /** Admits a write's resource name, and says what to answer if its blob is already there. */
  async function examineWrite(resourceName: string, call: Call) {
    const resource = parseResourceName(resourceName, 'write')
    const admitted = call.admit(resource)
    const own = withoutFallbacks(admitted.caller)
    const exists = (await blobs.missing(own, [resource.digest])).length === 0
    const sizeWhenComplete = resource.encoding === 'zstd' ? -1 : resource.digest.sizeBytes
    return {
      ...resource,
      ...admitted,
      digestFunction: admitted.digestFunction,
      exists,
      sizeWhenComplete,
    }
  }

  return [
    {
      name: 'Read',
      access: 'read',
      kind: 'cas',
      async handle(request: ReadRequest, call) {
        const resource = parseResourceName(request.resourceName, 'read')
        const { caller } = call.admit(resource)
        const { digest, encoding } = resource
        const limit = Number(request.readLimit)
        if (limit < 0 || (limit > 0 && encoding === 'zstd')) {
          throw invalid('read_limit cannot be negative, and must be 0 for a compressed blob')
        }
        const span = spanOf(digest, Number(request.readOffset), limit)
        const download = await blobs.get(caller, digest.hash, {
          acceptsZstd: encoding === 'zstd',
          span,
        })
        if (!download) throw notFound()
        for await (const chunk of Buffer.isBuffer(download.body)
          ? [download.body]
          : download.body) {
          // Stored frames cannot start at an offset, so such a read gets frames made on the spot.
          const data = download.encoding === encoding ? chunk : rawFrame(chunk)
          call.tally.sentBytes += data.length
          await call.send({ data })
          recycle(chunk)
        }
        return undefined
      },
    },
    {
      name: 'Write',
      access: 'write',
      kind: 'cas',
      async handle(requests: AsyncIterator<WriteRequest>, call) {
        const first: WriteRequest | undefined = (await requests.next()).value
        if (!first) throw invalid('the write has no request')
        const { caller, digest, encoding, digestFunction, exists, sizeWhenComplete } =
          await examineWrite(first.resourceName, call)
        if (exists) return { committedSize: sizeWhenComplete }
        const chunks = new WriteData(first, requests, call)
        await blobs.put(
          caller,
          digest.hash,
          { chunks, encoding, declaredBytes: digest.sizeBytes },
          digestFunction,
        )
        return { committedSize: chunks.receivedBytes }
      },
    },
    {
      name: 'QueryWriteStatus',
      access: 'write',
      kind: 'cas',
      async handle(request: { resourceName: string }, call) {
        const { exists, sizeWhenComplete } = await examineWrite(request.resourceName, call)
        return { committedSize: exists ? sizeWhenComplete : 0, complete: exists }
      },
    },
  ]
}
