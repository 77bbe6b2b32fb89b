import type { PeerCertificate } from 'node:tls'
import type { Identity } from './identity.js'
import type { ResolvedAuth } from './resolved-auth.js'

/** What a caller presents. A token alone decides, so a caller with one has no `certificate`. */
export interface Credential {
  token?: string
  /** From a browser's cookie. */
  session?: string
  /** TLS has verified it. */
  certificate?: PeerCertificate
}

/** One way to learn who a caller is. */
export interface CredentialSource {
  /** What it takes under the current settings. Undefined if they give it nobody to let in. */
  readonly takes: keyof Credential | undefined
  /** It must not throw, since the sources before it have changed by then. */
  reload(auth: ResolvedAuth): void
  /**
   * Undefined leaves the credential to the next source, and AccessRefused ends the search. A source
   * that has to wait should first tell at once, as by a prefix, whether the credential may be its own.
   */
  identify(credential: Credential): Identity | undefined | Promise<Identity | undefined>
}

/** The token in an Authorization header: a Bearer token, or the password of Basic auth. */
export function tokenIn(authorization: string): string | undefined {
  const [, scheme, value] = /^(bearer|basic) +(\S+) *$/i.exec(authorization) ?? []
  if (value === undefined || scheme?.toLowerCase() === 'bearer') return value
  // Node's decoder also reads base64url, which Bazel sends.
  const pair = Buffer.from(value, 'base64').toString()
  const colon = pair.indexOf(':')
  return colon === -1 ? undefined : pair.slice(colon + 1)
}
