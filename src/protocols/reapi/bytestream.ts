import { MIN_RESUMABLE_BYTES } from '../../cache/resumable-uploads.js'
import { forEachChunk } from '../../content/last-use.js'
import { rawFrame } from '../../content/raw-frame.js'
import { ByteStream, ReadResponse } from '../../proto/generated/bytestream.js'
import { fieldStart } from '../../proto/message.js'
import { type Call, type Method, method } from '../../routing/grpc/call.js'
import { CallError, invalid, NOT_FOUND } from '../../routing/grpc/status.js'
import type { Services } from '../../routing/services.js'
import { admit, MAX_ZSTD_WINDOW_BYTES } from './arguments.js'
import { spanOf } from './blob-span.js'
import { needsWholeWrite } from './early-end.js'
import { parseResourceName } from './resource-name.js'
import { UnfinishedWrite, WriteData } from './write-data.js'

/** A ReadResponse, encoded without copying its data. */
function readResponse(data: Buffer): Buffer[] {
  return [fieldStart(ReadResponse.numbers.data, data.length), data]
}

export function byteStreamMethods({
  config,
  cache: { blobs, resumableUploads },
}: Services): Method[] {
  /** Admits a write's resource name, and says what to answer if its blob is already there. */
  function admitWrite(resourceName: string, call: Call) {
    const resource = parseResourceName(resourceName, 'write')
    const { digest, encoding, uploadId } = resource
    const { caller, digestFunction } = admit(call, resource, config)
    return {
      target: { caller, digest, digestFunction, uploadId },
      encoding,
      exists: () => blobs.isStored(caller, digest),
      sizeWhenComplete: encoding === 'zstd' ? -1 : digest.sizeBytes,
    }
  }

  return [
    method(ByteStream.Read, {
      access: 'read',
      kind: 'cas',
      async handle(request, call) {
        const resource = parseResourceName(request.resourceName, 'read')
        const { caller } = admit(call, resource, config)
        const { digest, encoding } = resource
        const limit = request.readLimit
        if (limit < 0 || (limit > 0 && encoding === 'zstd')) {
          throw invalid('read_limit cannot be negative, and must be 0 for a compressed blob')
        }
        const download = await blobs.get(caller, digest.hash, {
          acceptsZstd: encoding === 'zstd',
          span: spanOf(digest, request.readOffset, limit),
        })
        if (!download) throw NOT_FOUND
        const send = (data: Buffer) => {
          call.sentBytes += data.length
          return call.send(readResponse(data))
        }
        // Stored frames cannot start at an offset, so such a read gets frames made on the spot.
        const sendFramed = (chunk: Buffer) => forEachChunk(rawFrame(chunk), send)
        await forEachChunk(download.body, download.encoding === encoding ? send : sendFramed)
        return undefined
      },
    }),
    method(ByteStream.Write, {
      access: 'write-blobs',
      kind: 'cas',
      async handle(_, call) {
        const first = await call.receive()
        if (!first) throw invalid('the write has no request')
        const { target, encoding, exists, sizeWhenComplete } = admitWrite(first.resourceName, call)
        if (await exists()) {
          await resumableUploads.drop(target)
          if (needsWholeWrite(call, encoding)) {
            await new WriteData(first, call, first.writeOffset).skip(target.digest.sizeBytes)
          }
          return { committedSize: sizeWhenComplete }
        }
        const { caller, digest, digestFunction } = target
        const isResumable = digest.sizeBytes >= MIN_RESUMABLE_BYTES
        const offset = isResumable ? first.writeOffset : 0
        const chunks = new WriteData(first, call, offset)
        const upload = {
          chunks,
          encoding,
          declaredBytes: digest.sizeBytes - offset,
          maxWindowBytes: MAX_ZSTD_WINDOW_BYTES,
        }
        if (!isResumable) {
          await blobs.put(caller, digest.hash, upload, digestFunction)
          return { committedSize: chunks.offset }
        }
        const pausedAt = await resumableUploads.write(target, {
          upload,
          offset,
          isPause: (error) => error instanceof UnfinishedWrite || error === call.interruption,
          displace: () =>
            call.interrupt(new CallError('CANCELLED', 'a later write has taken over')),
        })
        if (pausedAt !== undefined) return { committedSize: pausedAt }
        // An earlier call may have brought the last byte, and then this one has not been read.
        if (needsWholeWrite(call, encoding)) await chunks.skip(digest.sizeBytes)
        return { committedSize: chunks.isFinished ? chunks.offset : sizeWhenComplete }
      },
    }),
    method(ByteStream.QueryWriteStatus, {
      access: 'write-blobs',
      kind: 'cas',
      async handle(request, call) {
        const { target, exists, sizeWhenComplete } = admitWrite(request.resourceName, call)
        const committedSize = await resumableUploads.committedBytes(target)
        return (await exists())
          ? { committedSize: sizeWhenComplete, complete: true }
          : { committedSize }
      },
    }),
  ]
}
