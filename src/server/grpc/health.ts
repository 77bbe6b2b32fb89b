import { setTimeout } from 'node:timers/promises'
import { CacheError } from '../../errors.js'
import { Health, ServingStatus } from '../../proto/generated/health.js'
import { type Method, method } from '../../routing/grpc/call.js'
import type { GrpcProtocol } from '../../routing/grpc/protocol.js'
import type { Services } from '../../routing/services.js'

const WATCH_MS = 200
/** More than a watch takes. Each has a timer and needs no token, so this bounds their number. */
const WATCH_BYTES = 256 * 1024

/** The standard health service. Like /readyz, it fails for a drain or a broken store. */
export function healthProtocol(
  others: readonly GrpcProtocol[],
  draining: AbortSignal,
): GrpcProtocol {
  const served = [...others.flatMap((other) => other.definitions), Health]
  const rpcs = served.flatMap((service) => Object.values(service))
  // Probes that were set up for bazel-remote ask for the last of these.
  const names = ['', ...rpcs.map(({ service }) => service), Health.Check.path]
  return { definitions: [Health], methods: (services) => healthMethods(names, draining, services) }
}

function healthMethods(
  knownNames: string[],
  draining: AbortSignal,
  { storeStatus }: Services,
): Method[] {
  const healthOf = (service: string): number => {
    if (!knownNames.includes(service)) return ServingStatus.SERVICE_UNKNOWN
    return draining.aborted || storeStatus.fault ? ServingStatus.NOT_SERVING : ServingStatus.SERVING
  }
  return [
    method(Health.Check, {
      access: 'public',
      kind: 'cas',
      async handle({ service }) {
        const status = healthOf(service)
        if (status === ServingStatus.SERVICE_UNKNOWN)
          throw new CacheError('not-found', 'unknown service')
        return { status }
      },
    }),
    method(Health.Watch, {
      access: 'public',
      kind: 'cas',
      // It ends with the drain, which would otherwise wait for it.
      async handle({ service }, call) {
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
    }),
  ]
}
