import { once } from 'node:events'
import { CacheError } from '../../errors.js'
import type { Method } from './call.js'
import { SERVICES, serviceName } from './definitions.js'

const Health = { serving: 1, notServing: 2, unknownService: 3 } as const
/** Probes that were set up for bazel-remote ask for the last of these. */
const KNOWN_NAMES = ['', ...SERVICES.map(serviceName), '/grpc.health.v1.Health/Check']

/** The standard health service. Like /readyz, it fails once the server is draining. */
export function healthMethods(draining: AbortSignal): Method[] {
  const healthOf = (service: string): number => {
    if (!KNOWN_NAMES.includes(service)) return Health.unknownService
    return draining.aborted ? Health.notServing : Health.serving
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
        const first = healthOf(service)
        await call.send({ status: first })
        if (!draining.aborted) await once(draining, 'abort', { signal: call.signal })
        if (healthOf(service) !== first) await call.send({ status: healthOf(service) })
        return undefined
      },
    },
  ]
}
