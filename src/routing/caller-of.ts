import type { Socket } from 'node:net'
import type { PeerCertificate, TLSSocket } from 'node:tls'
import { type Identity, isAllowed } from '../auth/identity.js'
import type { Caller, Protocol } from '../cache/caller.js'
import { fallbacksOf } from '../cache/fallbacks.js'
import type { Work } from '../concurrency/sharing/work.js'
import type { Config } from '../config/schema.js'

/** The client's certificate, if TLS has verified one. */
export function certificateOf(socket: Socket): PeerCertificate | undefined {
  const secure = socket as Partial<TLSSocket>
  return secure.authorized ? secure.getPeerCertificate?.() : undefined
}

/** For an identity that has been authorised in `namespace`. */
export function callerOf(
  identity: Identity,
  protocol: Protocol,
  namespace: string,
  config: Config,
  work: Work,
): Caller {
  const mayRead = (other: string): boolean => isAllowed(identity, 'read', other)
  const fallbacks = fallbacksOf(config.namespaces, namespace, mayRead)
  const cannotUpload =
    config.assets.allow.length > 0 && !isAllowed(identity, 'write-blobs', namespace)
  return { protocol, namespace, fallbacks, name: identity.name, work, cannotUpload }
}
