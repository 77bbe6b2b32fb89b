/**
 * Bazel uploads the files that its events name, whatever its credential may do. From one that may
 * not write, an execution log goes to the records, and any other file nowhere. The cache never has
 * them, and says so to whoever asks.
 */
import type { BuildCapture } from '../../builds/capture/capture.js'
import { METADATA_HEADER, metadataIn } from '../../builds/capture/request-metadata.js'
import { refusalOfSize, uploadedLog } from '../../builds/capture/uploaded-log.js'
import {
  ByteStream,
  type QueryWriteStatusRequest,
  type WriteRequest,
} from '../../proto/generated/bytestream.js'
import type { Call, Method } from '../../routing/grpc/call.js'
import { parseNamespace } from '../../store/namespace.js'
import { parseResourceName, type Resource } from '../reapi/resource-name.js'
import { WriteData } from '../reapi/write-data.js'

export function withReaderUploads(method: Method, capture: BuildCapture | undefined): Method {
  if (method.path === ByteStream.QueryWriteStatus.path) {
    return {
      ...method,
      handle(request, call) {
        const { resourceName } = request as QueryWriteStatusRequest
        // Nothing of it is kept, so the client starts again.
        const isOurs = buildOf(call) && readersResource(resourceName, call)
        return isOurs ? Promise.resolve({}) : method.handle(request, call)
      },
    }
  }
  if (method.path !== ByteStream.Write.path) return method

  async function write(buildId: string, call: Call<WriteRequest>): ReturnType<Method['handle']> {
    const first = await call.peek()
    const resource = first && readersResource(first.resourceName, call)
    if (!resource) return method.handle(undefined, call)
    await call.receive()
    const { digest, encoding, instanceName } = resource
    const { name: credential, namespace } = call.admit(instanceName, 'read')
    const refusal = refusalOfSize(digest.sizeBytes)
    if (refusal) throw refusal
    const chunks = new WriteData(first, call, 0)
    const upload = { chunks, encoding, declaredBytes: digest.sizeBytes }
    const log = capture && (await uploadedLog(upload, call.work))
    if (log) await capture?.addLog({ buildId, credential, namespace, mayWrite: false }, log)
    const sizeWhenEarly = encoding === 'zstd' ? -1 : digest.sizeBytes
    const committedSize = chunks.isFinished ? chunks.offset : sizeWhenEarly
    return [call.encode({ committedSize } as object)]
  }

  return {
    ...method,
    handle(request, call) {
      const buildId = buildOf(call)
      return buildId ? write(buildId, call as Call<WriteRequest>) : method.handle(request, call)
    },
  }
}

/** Undefined unless the call is for a file of a build's events. */
function buildOf(call: Call): string | undefined {
  // Most uploads come from credentials that may write everywhere.
  if (call.identity?.grants.write?.includes('*')) return undefined
  const metadata = metadataIn(call.header(METADATA_HEADER))
  return metadata?.isForEvents ? metadata.buildId : undefined
}

/** Undefined unless the credential may read there, and not write. */
function readersResource(name: string, call: Call): Resource | undefined {
  const resource = parseResourceName(name, 'write')
  const namespace = parseNamespace(resource.instanceName)
  return call.may('read', namespace) && !call.may('write-blobs', namespace) ? resource : undefined
}
