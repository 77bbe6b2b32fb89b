import type { Permissions, Scope } from '../config/permissions.js'
import { CacheError } from '../errors.js'
import { matchesPattern } from '../store/namespace.js'
import { MAX_WRITER_BYTES } from '../store/writers.js'

/** For each scope that is held, the namespaces in which it holds, as in `matchesPattern`. */
export type Grants = Partial<Record<Scope, readonly string[]>>

/** Who is asking, and what they may do. */
export interface Identity {
  name: string
  grants: Grants
  /** No credential was presented, so one might still help. */
  isAnonymous?: boolean
  /** The credential is an issuer's own JWT, which can be traded for a job token. */
  isExchangeable?: boolean
  /** The credential is a token or a session of somebody who has signed in. */
  person?: { id: string; tokenId: string; isSession: boolean }
}

export function grantsOf(permissions: Permissions): Grants {
  const { scopes, namespaces = ['*'], read_namespaces: read, write_namespaces: write } = permissions
  const own: Grants = { read, write, 'write-blobs': write }
  return Object.fromEntries(scopes.map((scope) => [scope, own[scope] ?? namespaces]))
}

const UNAUTHENTICATED = ['missing', 'invalid', 'expired'] as const
export const REFUSAL_REASONS = [...UNAUTHENTICATED, 'scope', 'namespace', 'host', 'proxy'] as const

export class AccessRefused extends CacheError {
  constructor(
    readonly reason: (typeof REFUSAL_REASONS)[number],
    message: string,
  ) {
    super(UNAUTHENTICATED.some((one) => one === reason) ? 'unauthenticated' : 'forbidden', message)
  }
}

/** `write` includes `write-blobs`. No other scope implies another. */
export function hasScope({ grants }: Identity, scope: Scope): boolean {
  return grants[scope] !== undefined || (scope === 'write-blobs' && grants.write !== undefined)
}

export function isAllowed(
  identity: Pick<Identity, 'grants'>,
  scope: Scope,
  namespace: string,
): boolean {
  if (identity.grants[scope]?.some((pattern) => matchesPattern(pattern, namespace))) return true
  return scope === 'write-blobs' && isAllowed(identity, 'write', namespace)
}

/** Throws unless the identity has `scope`, in `namespace` where the request has one. */
export function authorize(identity: Identity, scope: Scope, namespace?: string): void {
  const named = scope === 'write-blobs' ? 'write' : scope
  if (!hasScope(identity, scope)) {
    throw identity.isAnonymous
      ? new AccessRefused('missing', `a token with the ${named} scope is required`)
      : new AccessRefused('scope', `this credential lacks the ${named} scope`)
  }
  if (namespace !== undefined && !isAllowed(identity, scope, namespace)) {
    throw new AccessRefused('namespace', `this credential may not ${named} in this namespace`)
  }
}

export function authorizeExchange({ isExchangeable, isAnonymous }: Identity): void {
  if (isExchangeable) return
  const reason = isAnonymous ? 'missing' : 'scope'
  throw new AccessRefused(reason, 'only the OIDC token of a trusted issuer can be exchanged')
}

export function authorizeAnyCredential({ isAnonymous }: Identity): void {
  if (isAnonymous) throw new AccessRefused('missing', 'sign in, or send a token')
}

/** The name of an identity that an issuer vouches for. Its prefix is not the issuer's to choose. */
export function vouchedName(prefix: string, subject: string): string {
  const bytes = Buffer.alloc(MAX_WRITER_BYTES)
  return bytes.toString('utf8', 0, bytes.write(`${prefix}:${subject}`.replace(/\p{Cc}/gu, '?')))
}
