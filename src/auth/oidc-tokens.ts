import { hash } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import type { Config } from '../config/schema.js'
import { SingleFlight } from '../single-flight.js'
import type { Identity } from './identity.js'
import type { JwtVerifier, Verified } from './jwt-verifier.js'

const MAX_REMEMBERED = 10_000
/** After this a token is verified again, in case its key has been withdrawn. */
const REMEMBER_MS = 60_000

/** The JWTs of the configured issuers. A build sends one many times, so verdicts are remembered. */
export class OidcTokens {
  #issuers: Config['auth']['oidc'] = []
  #verdicts = newVerdicts()
  #checks = new SingleFlight<Verified>()
  /** Loaded with the first JWT, so that other servers do not pay for it. */
  #verifier: Promise<JwtVerifier> | undefined

  get hasIssuers(): boolean {
    return this.#issuers.length > 0
  }

  /** Checks under way go on to fill the old tables, which nobody reads any more. */
  reload(issuers: Config['auth']['oidc']): void {
    this.#issuers = issuers
    this.#verdicts = newVerdicts()
    this.#checks = new SingleFlight()
  }

  identify(token: string): Identity | Promise<Identity> {
    const [issuers, verdicts] = [this.#issuers, this.#verdicts]
    const digest = hash('sha256', token)
    const known = verdicts.get(digest)
    if (known && Date.now() < known.expiresMs) return known.identity

    this.#verifier ??= import('./jwt-verifier.js').then(({ JwtVerifier }) => new JwtVerifier())
    const verifier = this.#verifier
    const check = this.#checks.run(digest, async () => (await verifier).verify(token, issuers))
    return check.then(({ identity, expiresMs }) => {
      verdicts.set(digest, { identity, expiresMs: Math.min(expiresMs, Date.now() + REMEMBER_MS) })
      return identity
    })
  }
}

function newVerdicts(): LRUCache<string, Verified> {
  return new LRUCache({ max: MAX_REMEMBERED })
}
