import type { Protocol } from '../../cache/caller.js'
import type { Rpc } from '../../proto/message.js'
import type { Services } from '../services.js'
import type { Method } from './call.js'

export interface GrpcProtocol {
  /** In the metrics and on the dashboard. The default is `grpc`. */
  label?: Protocol
  /** Its services, from `proto/generated`. */
  definitions: readonly Record<string, Rpc>[]
  /** A handler for each of their methods. */
  methods(services: Services): Method[]
}
