/** All that the gRPC port does for the records of builds. The cache's own methods know nothing of it. */
import type { BuildCapture } from '../../builds/capture/capture.js'
import type { GrpcProtocol } from '../../routing/grpc/protocol.js'
import { eventService } from './event-service.js'
import { withReaderUploads } from './reader-uploads.js'
import { watched } from './watched-methods.js'

/** Without `capture`, events and logs are acknowledged all the same, so that no build fails or warns. */
export function withBuilds(
  protocols: readonly GrpcProtocol[],
  capture: BuildCapture | undefined,
): GrpcProtocol[] {
  const wrapped = protocols.map(
    (protocol): GrpcProtocol => ({
      ...protocol,
      methods: (services) =>
        protocol.methods(services).map((one) => watched(withReaderUploads(one, capture), capture)),
    }),
  )
  return [...wrapped, eventService(capture)]
}
