import type { PeerCertificate } from 'node:tls'
import { type Address, formatAddress, isLocalAddress } from '../config/address.js'
import type { Scope } from '../config/permissions.js'
import type { Config } from '../config/schema.js'
import { SetupError } from '../errors.js'
import type { ResolvedAuth } from './access-files.js'
import { identityOfCertificate } from './certificates.js'
import { commonGrants } from './common-grants.js'
import { tokenIn } from './credential.js'
import { AccessRefused, grantsOf, type Identity } from './identity.js'
import { JOB_TOKEN_PREFIX, JobTokens } from './job-tokens.js'
import { OidcTokens } from './oidc-tokens.js'
import { checkIsLocal, type Origin } from './origin.js'
import { StaticTokens } from './static-tokens.js'

const ANONYMOUS_SCOPES: Record<NonNullable<Config['auth']['anonymous']>, Scope[]> = {
  none: [],
  read: ['read'],
  'read-write': ['read', 'write'],
}

/** Turns a request's credential into an identity. */
export class Authenticator {
  readonly jobTokens = new JobTokens()
  #tokens = new StaticTokens([])
  readonly #oidc = new OidcTokens()
  #certificates: Config['auth']['certificates'] = []
  #certificateLimits: ResolvedAuth['certificateLimits'] = []
  #anonymous: Identity = anonymousWith([])
  /** Nothing about access is configured, so the server trusts whoever can reach it locally. */
  isOpen = true

  constructor(auth: ResolvedAuth) {
    this.reload(auth)
  }

  /** Throws if an open server could be reached from another machine. */
  checkListening(addresses: readonly Address[]): void {
    const exposed = addresses.find((address) => !isLocalAddress(address))
    if (this.isOpen && exposed) {
      throw new SetupError(
        `refusing to listen on ${formatAddress(exposed)} with no tokens. Add [[auth.tokens]] or ` +
          'ARIA_CACHE_RW_TOKENS, or set auth.anonymous to "read" or "read-write".',
      )
    }
  }

  get letsAnyoneWrite(): boolean {
    return this.#anonymous.grants.write !== undefined
  }

  /** Nothing that a client could present would let it in. */
  get isShut(): boolean {
    return !this.#takesTokens && this.#certificates.length === 0 && !this.#anonymous.grants.read
  }

  /** Changes nothing if it throws. */
  reload(auth: ResolvedAuth): void {
    this.#tokens = new StaticTokens(auth.tokens)
    this.jobTokens.reload(auth)
    this.#oidc.reload(auth.oidc)
    this.#certificates = auth.certificates
    this.#certificateLimits = auth.certificateLimits
    this.isOpen = auth.anonymous === undefined
    const scopes = auth.anonymous ? ANONYMOUS_SCOPES[auth.anonymous] : auth.openScopes
    this.#anonymous = anonymousWith(scopes)
  }

  /** Keeps an open server from being reached through a proxy or a web page. */
  checkOrigin(origin: Origin): void {
    if (this.isOpen) checkIsLocal(origin)
  }

  /** Only a signed token that is not remembered makes it wait. `certificate` gives one that TLS verified. */
  identify(
    authorization: string | undefined,
    certificate: () => PeerCertificate | undefined,
  ): Identity | Promise<Identity> {
    // Some clients cannot be told to send no token, which is harmless where none is configured.
    if (!authorization || !this.#takesTokens) {
      const presented = this.#certificates.length > 0 ? certificate() : undefined
      return presented ? this.#holderOf(presented) : this.#anonymous
    }
    const token = tokenIn(authorization)
    const identity = token === undefined ? undefined : this.#tokens.find(token)
    if (identity) return identity
    if (token?.startsWith(JOB_TOKEN_PREFIX)) return this.jobTokens.identify(token)
    if (token && this.#oidc.hasIssuers) return this.#oidc.identify(token)
    throw new AccessRefused('invalid', 'unknown token')
  }

  #holderOf(certificate: PeerCertificate): Identity {
    const under = (rules: Config['auth']['certificates']): Identity =>
      identityOfCertificate(rules, certificate) ?? this.#anonymous
    return this.#certificateLimits.map(under).reduce(
      (held, limit) => ({
        ...(limit.isAnonymous ? limit : held),
        grants: commonGrants(held.grants, limit.grants),
      }),
      under(this.#certificates),
    )
  }

  get #takesTokens(): boolean {
    return this.#tokens.size > 0 || this.#oidc.hasIssuers
  }
}

function anonymousWith(scopes: readonly Scope[]): Identity {
  return { name: 'anonymous', grants: grantsOf({ scopes }), isAnonymous: true }
}
