/** Who makes a gRPC call, and whether they may. */
import { type Metadata, ServerInterceptingCall, type ServerInterceptor } from '@grpc/grpc-js'
import { authorize, type Identity, isAllowed } from '../../auth/identity.js'
import { parseNamespace } from '../../namespace.js'
import { callerOf } from '../caller-of.js'
import type { Services } from '../services.js'
import { checkedFunction } from './arguments.js'
import type { Call, Method } from './call.js'
import { statusOf } from './status.js'

export class CallAccess {
  /** By a call's metadata, which is the one object that the interceptor and the handler share. */
  readonly #identities = new WeakMap<Metadata, Identity>()

  constructor(
    private readonly methods: readonly Method[],
    private readonly services: Services,
  ) {}

  /** Refuses a call without a valid credential before its messages are read into memory. */
  readonly interceptor: ServerInterceptor = ({ path }, call) => {
    const { gate, config, reportFailure } = this.services
    const method = this.methods.find(({ name }) => path.endsWith(`/${name}`))
    const identify = async (metadata: Metadata): Promise<void> => {
      // Clients put a socket's path, or anything, into the authority of a Unix socket.
      if (config.grpc.listen && 'host' in config.grpc.listen) gate.checkHost(call.getHost())
      if (method?.access === 'public') return
      const identity = await gate.identify(
        metadata.get('authorization')[0]?.toString(),
        () => call.getAuthContext().sslPeerCertificate,
      )
      if (!identity.grants.write) authorize(identity, 'read')
      this.#identities.set(metadata, identity)
    }
    const refuse = (error: unknown): void => {
      reportFailure(error)
      const { code, message: details } = statusOf(error)
      call.sendStatus({ code, details })
    }
    let isCancelled = false
    return new ServerInterceptingCall(call, {
      start: (next) =>
        next({
          onReceiveMetadata: (metadata, proceed) =>
            void identify(metadata).then(() => isCancelled || proceed(metadata), refuse),
          onCancel() {
            isCancelled = true
          },
        }),
    })
  }

  checksFor(metadata: Metadata, { access }: Method): Pick<Call, 'admit' | 'may'> {
    const { config } = this.services
    const identity = this.#identities.get(metadata)
    return {
      may: (scope, namespace) => identity !== undefined && isAllowed(identity, scope, namespace),
      admit({ instanceName = '', digestFunction = 0 }) {
        if (!identity || access === 'public') throw new Error('a public method has no caller')
        const namespace = parseNamespace(instanceName)
        const either = isAllowed(identity, 'write', namespace) ? 'write' : 'read'
        authorize(identity, access === 'any' ? either : access, namespace)
        return {
          caller: callerOf(identity, 'grpc', namespace, config),
          digestFunction: checkedFunction(digestFunction, config.storage.digests),
        }
      },
    }
  }
}
