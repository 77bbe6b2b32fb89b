/** The Build Event Service. An event that is not acknowledged fails its build, so every one is. */
import type { BuildCapture } from '../../builds/capture/capture.js'
import { PublishBuildEvent } from '../../proto/generated/build-events.js'
import { method } from '../../routing/grpc/call.js'
import type { GrpcProtocol } from '../../routing/grpc/protocol.js'
import { invalid } from '../../routing/grpc/status.js'
import { FollowedBuild } from './followed-build.js'

/** The event for a pattern lists all its targets, and has this size with about a million. */
const MAX_EVENT_BYTES = 64 * 1024 * 1024

export function eventService(capture: BuildCapture | undefined): GrpcProtocol {
  return {
    definitions: [PublishBuildEvent],
    methods: ({ config }) => [
      method(PublishBuildEvent.PublishLifecycleEvent, {
        access: 'any',
        kind: 'cas',
        handle: async () => ({}),
      }),
      method(PublishBuildEvent.PublishBuildToolEventStream, {
        access: 'any',
        kind: 'cas',
        maxRequestBytes: MAX_EVENT_BYTES,
        isLasting: true,
        async handle(_, call) {
          const build = capture && new FollowedBuild(call, capture, config.server.base_path)
          try {
            for (let request = await call.receive(); request; request = await call.receive()) {
              const { streamId, sequenceNumber = 0 } = request.orderedBuildEvent ?? {}
              if (!streamId || sequenceNumber < 1)
                throw invalid('an event needs a stream_id, and a sequence_number from 1')
              await build?.add(request)
              // Or it would be kept for as long as the stream is silent.
              request = undefined
              await call.send({ streamId, sequenceNumber })
            }
          } finally {
            build?.end()
          }
          return undefined
        },
      }),
    ],
  }
}
