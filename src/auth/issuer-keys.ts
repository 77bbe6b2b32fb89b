import { setTimeout } from 'node:timers/promises'
import { createLocalJWKSet, type JSONWebKeySet, type JWTVerifyGetKey } from 'jose'
import { SingleFlight } from '../concurrency/single-flight.js'
import { CacheError } from '../errors.js'
import { loadJwks } from './key-source.js'
import type { ResolvedIssuer } from './resolved-auth.js'

/** Older keys are fetched again before use, so that a withdrawn one stops working. */
const FRESH_MS = 5 * 60_000
/** How long the last keys serve while the issuer cannot be reached. */
const USABLE_MS = 24 * 3_600_000
/** Until then, requests do not wait for an issuer that has just failed. */
const RETRY_MS = 30_000
/** Tokens with made-up key ids must not make us hammer the issuer. */
const MIN_GAP_MS = 1000

/** An issuer's signing keys, kept through its rotations and outages. */
export class IssuerKeys {
  #keys: JWTVerifyGetKey | undefined
  #loadedAtMs = -Infinity
  #triedAtMs = -Infinity
  readonly #loads = new SingleFlight<JWTVerifyGetKey>()

  constructor(private readonly source: ResolvedIssuer) {}

  /** The keys at hand, if they can still be trusted. */
  async cached(): Promise<JWTVerifyGetKey | undefined> {
    const ageMs = (): number => performance.now() - this.#loadedAtMs
    if (this.#keys && ageMs() > FRESH_MS && performance.now() - this.#triedAtMs > RETRY_MS) {
      await this.reloaded().catch(() => {})
    }
    return ageMs() < USABLE_MS ? this.#keys : undefined
  }

  /** Waits out the gap instead of refusing, so that the first token of a new key is accepted. */
  reloaded(): Promise<JWTVerifyGetKey> {
    return this.#loads.run('keys', () => this.#load())
  }

  async #load(): Promise<JWTVerifyGetKey> {
    await setTimeout(
      Math.max(0, Math.min(MIN_GAP_MS, this.#triedAtMs + MIN_GAP_MS - performance.now())),
    )
    this.#triedAtMs = performance.now()
    try {
      // A worker that had no keys yet when their file broke starts from those of the last reload.
      const standIn = this.#keys ? undefined : this.source.filedKeys
      const jwks = await loadJwks(this.source).catch((error) => standIn ?? Promise.reject(error))
      this.#keys = createLocalJWKSet(jwks as JSONWebKeySet)
    } catch (cause) {
      throw new CacheError('unavailable', "the keys of the token's issuer cannot be read", {
        cause,
      })
    }
    this.#loadedAtMs = performance.now()
    return this.#keys
  }
}
