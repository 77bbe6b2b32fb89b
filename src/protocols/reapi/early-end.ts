import type { Call } from '../../routing/grpc/call.js'
import type { Resource } from './resource-name.js'

const BUILDBARN_HEADER = 'build.bazel.remote.execution.v2.resource-name'

/** Whether the client takes a write that the server ends early for one that has failed. */
export function needsWholeWrite(call: Call, encoding: Resource['encoding']): boolean {
  if (call.header(BUILDBARN_HEADER) !== undefined) return true
  // NativeLink names only its gRPC library. It expects the early end of a compressed write.
  return encoding === 'identity' && call.header('user-agent')?.startsWith('tonic/') === true
}
