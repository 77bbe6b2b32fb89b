import type { PeerCertificate } from 'node:tls'
import { type Address, formatAddress, isLocalAddress } from '../config/address.js'
import { SetupError } from '../errors.js'
import { Certificates } from './certificates.js'
import { type Credential, type CredentialSource, tokenIn } from './credential.js'
import { AccessRefused, type Identity } from './identity.js'
import { JobTokens } from './job-tokens.js'
import { OidcTokens } from './oidc-tokens.js'
import { checkIsLocal, type Origin } from './origin.js'
import { PersonalTokens } from './people/personal-tokens.js'
import { anonymousIn, type ResolvedAuth } from './resolved-auth.js'
import { StaticTokens } from './static-tokens.js'

/** Turns a request's credential into an identity, by asking each source in turn. */
export class Authenticator {
  readonly jobTokens = new JobTokens()
  readonly people = new PersonalTokens()
  readonly #sources: readonly CredentialSource[]
  #taken = new Set<CredentialSource['takes']>()
  #anonymous!: Identity
  /** Nothing about access is configured, so the server trusts whoever can reach it locally. */
  isOpen = true

  constructor(auth: ResolvedAuth, moreSources: readonly CredentialSource[] = []) {
    // Static tokens come first, so that they never wait. OIDC answers for every token that is left.
    this.#sources = [
      new StaticTokens(),
      this.jobTokens,
      this.people,
      ...moreSources,
      new OidcTokens(),
      new Certificates(),
    ]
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
    return this.#sources.every(({ takes }) => !takes) && !this.#anonymous.grants.read
  }

  reload(auth: ResolvedAuth): void {
    for (const source of this.#sources) source.reload(auth)
    this.#taken = new Set(this.#sources.map(({ takes }) => takes))
    this.#anonymous = anonymousIn(auth)
    this.isOpen = auth.anonymous === undefined
  }

  /** Keeps an open server from being reached through a proxy or a web page. */
  checkOrigin(origin: Origin): void {
    if (this.isOpen) checkIsLocal(origin)
  }

  /** It waits only if a source does. `certificate` gives one that TLS verified. */
  identify(
    authorization: string | undefined,
    certificate: () => PeerCertificate | undefined,
    session?: string,
  ): Identity | Promise<Identity> {
    // Some clients cannot be told to send no token, which is harmless where none is configured.
    if (authorization && this.#taken.has('token')) {
      return firstAnswer(this.#sources, { token: tokenIn(authorization) }, refuseToken)
    }
    if (session) {
      const otherwise = () => this.identify(undefined, certificate)
      return firstAnswer([this.people], { session }, otherwise)
    }
    const presented = this.#taken.has('certificate') ? certificate() : undefined
    if (!presented) return this.#anonymous
    return firstAnswer(this.#sources, { certificate: presented }, () => this.#anonymous)
  }
}

function firstAnswer(
  sources: readonly CredentialSource[],
  credential: Credential,
  otherwise: () => Identity | Promise<Identity>,
): Identity | Promise<Identity> {
  for (const source of sources) {
    const answer = source.identify(credential)
    if (answer instanceof Promise) {
      const rest = sources.slice(sources.indexOf(source) + 1)
      return answer.then((identity) => identity ?? firstAnswer(rest, credential, otherwise))
    }
    if (answer) return answer
  }
  return otherwise()
}

function refuseToken(): never {
  throw new AccessRefused('invalid', 'unknown token')
}
