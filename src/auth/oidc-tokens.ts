import type { Config } from '../config/schema.js'
import type { Identity } from './identity.js'
import type { OidcVerifier } from './oidc-verifier.js'
import { VerdictCache } from './verdict-cache.js'

/** The JWTs of the configured issuers. */
export class OidcTokens {
  #issuers: Config['auth']['oidc'] = []
  #verdicts = new VerdictCache()
  /** Loaded with the first JWT, so that other servers do not pay for it. */
  #verifier: Promise<OidcVerifier> | undefined

  get hasIssuers(): boolean {
    return this.#issuers.length > 0
  }

  /** Checks under way go on to fill the old cache, which nobody reads any more. */
  reload(issuers: Config['auth']['oidc']): void {
    this.#issuers = structuredClone(issuers)
    this.#verdicts = new VerdictCache()
  }

  identify(token: string): Identity | Promise<Identity> {
    const issuers = this.#issuers
    return this.#verdicts.identify(token, async () => {
      this.#verifier ??= import('./oidc-verifier.js').then(({ OidcVerifier }) => new OidcVerifier())
      return (await this.#verifier).verify(token, issuers)
    })
  }
}
