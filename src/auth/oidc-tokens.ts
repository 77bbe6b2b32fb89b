import type { Credential, CredentialSource } from './credential.js'
import type { Identity } from './identity.js'
import type { OidcVerifier } from './oidc-verifier.js'
import type { ResolvedAuth } from './resolved-auth.js'
import { VerdictCache } from './verdict-cache.js'

/** The JWTs of the configured issuers. */
export class OidcTokens implements CredentialSource {
  takes: CredentialSource['takes']
  #issuers: ResolvedAuth['oidc'] = []
  #verdicts = new VerdictCache()
  /** Loaded with the first JWT, so that other servers do not pay for it. */
  #verifier: Promise<OidcVerifier> | undefined

  /** Checks under way go on to fill the old cache, which nobody reads any more. */
  reload({ oidc }: ResolvedAuth): void {
    this.#issuers = structuredClone(oidc)
    this.takes = oidc.length > 0 ? 'token' : undefined
    this.#verdicts = new VerdictCache()
  }

  identify({ token }: Credential): Identity | Promise<Identity> | undefined {
    if (!token || !this.takes) return undefined
    const issuers = this.#issuers
    return this.#verdicts.identify(token, async () => {
      this.#verifier ??= import('./oidc-verifier.js').then(({ OidcVerifier }) => new OidcVerifier())
      return (await this.#verifier).verify(token, issuers)
    })
  }
}
