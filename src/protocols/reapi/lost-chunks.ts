/**
 * When the Read of a chunk is NOT_FOUND, Bazel reads the whole blob, appends it to the chunks that it
 * has written, and takes that for the output. So an action that was told of a missing blob, which
 * may have been a chunk, is given no blob that may be a whole. Bazel then runs the action.
 */

import { MAX_CHUNK_BYTES } from '../../cache/chunks/limits.js'
import type { Reader } from '../../cache/chunks/lost-reads.js'
import { decodeSlice } from '../../content/message-slices.js'
import { isCacheError, messageOf, orUndefined } from '../../errors.js'
import { ByteStream, type ReadRequest } from '../../proto/generated/bytestream.js'
import { RequestMetadata } from '../../proto/generated/remote-execution.js'
import type { Call, Method } from '../../routing/grpc/call.js'
import { CallError, NOT_FOUND } from '../../routing/grpc/status.js'
import type { Services } from '../../routing/services.js'
import { parseResourceName } from './resource-name.js'

const METADATA_HEADER = 'build.bazel.remote.execution.v2.requestmetadata-bin'

/** Wraps ByteStream's Read, and leaves any other method as it is. */
export function guardingLostChunks(method: Method, { lostReads }: Services): Method {
  if (method.path !== ByteStream.Read.path) return method

  async function refuseAfterLoss(call: Call, resourceName: string): Promise<void> {
    const reader = bazelIn(call, resourceName)
    if (reader && (await lostReads.has(reader))) throw NOT_FOUND
  }

  async function noteLoss(call: Call, resourceName: string, error: unknown): Promise<never> {
    const reader = isCacheError(error, 'not-found') && bazelIn(call, resourceName)
    try {
      if (reader) await lostReads.note(reader)
    } catch (cause) {
      // After this status, Bazel does not go on to the whole blob.
      throw new CallError('FAILED_PRECONDITION', messageOf(cause), 'unavailable')
    }
    throw error
  }

  return {
    ...method,
    handle(request, call) {
      const { resourceName: name } = request as ReadRequest
      // The name ends in the blob's size, and this spares nearly all reads a second parse.
      return Number(name.slice(name.lastIndexOf('/') + 1)) > MAX_CHUNK_BYTES
        ? refuseAfterLoss(call, name).then(() => method.handle(request, call))
        : method.handle(request, call).catch((error) => noteLoss(call, name, error))
    },
  }
}

/**
 * Whether the caller may be a Bazel that the guard cannot recognise, and so must be given no chunks.
 * By default nginx drops the header, for the dots in its name. Bazel's user agent names only its library.
 */
export function cannotBeGuarded(call: Call): boolean {
  if (call.header(METADATA_HEADER) !== undefined) return false
  return call.header('user-agent')?.includes('grpc-java') ?? true
}

/** Undefined for another client. All calls for one download have the same header. */
function bazelIn(call: Call, resourceName: string): Reader | undefined {
  const header = call.header(METADATA_HEADER)
  if (header === undefined) return undefined
  const metadata = orUndefined(() => decodeSlice(RequestMetadata, Buffer.from(header, 'base64')))
  if (metadata?.toolDetails?.toolName !== 'bazel') return undefined
  const { name } = call.admit(parseResourceName(resourceName, 'read').instanceName)
  return [name, metadata.toolInvocationId, header]
}
