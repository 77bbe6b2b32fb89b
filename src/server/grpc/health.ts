import { setTimeout } from 'node:timers/promises'
import { loadTypes } from '../../content/reapi.js'
import { CacheError } from '../../errors.js'
import type { Method } from '../../routing/grpc/call.js'
import { type GrpcProtocol, serviceName } from '../../routing/grpc/protocol.js'
import type { Services } from '../../routing/services.js'

const HEALTH = `
syntax = "proto3";
package grpc.health.v1;

service Health {
  rpc Check(HealthCheckRequest) returns (HealthCheckResponse);
  rpc Watch(HealthCheckRequest) returns (stream HealthCheckResponse);
}
message HealthCheckRequest { string service = 1; }
message HealthCheckResponse { int32 status = 1; }
`

const Health = { serving: 1, notServing: 2, unknownService: 3 } as const
const WATCH_MS = 200
/** More than a watch takes. Each has a timer and needs no token, so this bounds their number. */
const WATCH_BYTES = 256 * 1024

/** The standard health service. Like /readyz, it fails for a drain or a broken store. */
export function healthProtocol(
  others: readonly GrpcProtocol[],
  draining: AbortSignal,
): GrpcProtocol {
  const definitions = [loadTypes(HEALTH).lookupService('Health')]
  const served = [...others.flatMap((other) => other.definitions), ...definitions]
  // Probes that were set up for bazel-remote ask for the last of these.
  const names = ['', ...served.map(serviceName), '/grpc.health.v1.Health/Check']
  return { definitions, methods: (services) => healthMethods(names, draining, services) }
}

function healthMethods(
  knownNames: string[],
  draining: AbortSignal,
  { storeStatus }: Services,
): Method[] {
  const healthOf = (service: string): number => {
    if (!knownNames.includes(service)) return Health.unknownService
    return draining.aborted || storeStatus.fault ? Health.notServing : Health.serving
  }
  return [
    {
      name: 'Check',
      access: 'public',
      kind: 'cas',
      async handle({ service }: { service: string }) {
        const status = healthOf(service)
        if (status === Health.unknownService) throw new CacheError('not-found', 'unknown service')
        return { status }
      },
    },
    {
      name: 'Watch',
      access: 'public',
      kind: 'cas',
      // It ends with the drain, which would otherwise wait for it.
      async handle({ service }: { service: string }, call) {
        await call.work.take(WATCH_BYTES)
        for (
          let sent: number | undefined;
          ;
          await setTimeout(WATCH_MS, 0, { signal: call.signal })
        ) {
          const [status, isLast] = [healthOf(service), draining.aborted]
          if (status !== sent) await call.send({ status })
          if (isLast) return undefined
          sent = status
        }
      },
    },
  ]
}
