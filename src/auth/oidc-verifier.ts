import { decodeJwt, errors, type JWTPayload, type JWTVerifyGetKey, jwtVerify } from 'jose'
import { CacheError } from '../errors.js'
import { identityFor } from './claim-rules.js'
import { AccessRefused } from './identity.js'
import { IssuerKeys } from './issuer-keys.js'
import type { ResolvedIssuer } from './resolved-auth.js'
import type { Verdict } from './verdict-cache.js'

/** A token is used the moment it is made, and its issuer's clock may be ahead of ours. */
const CLOCK_LEAD_SECONDS = 60

/** Checks JWTs. It outlives reloads, so that one during an issuer's outage loses no keys. */
export class OidcVerifier {
  readonly #fetchedKeys = new Map<string, IssuerKeys>()
  /** By the settings of one reload, so that the next one reads the file again. */
  readonly #keysInFiles = new WeakMap<ResolvedIssuer, IssuerKeys>()

  async verify(token: string, issuers: readonly ResolvedIssuer[]): Promise<Verdict> {
    let issuer: ResolvedIssuer | undefined
    let payload: JWTPayload
    try {
      const { iss } = decodeJwt(token)
      issuer = issuers.find((one) => one.issuer === iss)
      if (!issuer) throw new AccessRefused('invalid', "the token's issuer is not trusted")
      payload = await this.#checked(token, issuer)
    } catch (error) {
      throw error instanceof CacheError ? error : refusalFor(error)
    }
    const expiresMs = (payload.exp ?? 0) * 1000
    if (expiresMs <= Date.now()) throw new AccessRefused('expired', 'the token has expired')
    return { identity: { ...identityFor(issuer, payload), isExchangeable: true }, expiresMs }
  }

  #keysOf(settings: ResolvedIssuer): IssuerKeys {
    const id = JSON.stringify([settings.issuer, settings.jwks_url])
    const known = settings.jwks_file ? this.#keysInFiles.get(settings) : this.#fetchedKeys.get(id)
    const keys = known ?? new IssuerKeys(settings)
    if (settings.jwks_file) this.#keysInFiles.set(settings, keys)
    else this.#fetchedKeys.set(id, keys)
    return keys
  }

  async #checked(token: string, settings: ResolvedIssuer): Promise<JWTPayload> {
    const { issuer, audience, algorithms } = settings
    const keys = this.#keysOf(settings)
    const options = {
      issuer,
      audience,
      algorithms,
      requiredClaims: ['exp'],
      clockTolerance: CLOCK_LEAD_SECONDS,
    }
    const checkWith = async (keySet: JWTVerifyGetKey): Promise<JWTPayload> => {
      try {
        return (await jwtVerify(token, keySet, options)).payload
      } catch (error) {
        if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error
        // The token names no key, and the issuer has several.
        for await (const key of error) {
          const verified = await jwtVerify(token, key, options).catch(undefinedIfWrongKey)
          if (verified) return verified.payload
        }
        throw new errors.JWSSignatureVerificationFailed()
      }
    }
    const cached = await keys.cached()
    const payload = cached && (await checkWith(cached).catch(undefinedIfWrongKey))
    return payload ?? checkWith(async (...header) => (await keys.reloaded())(...header))
  }
}

function isWrongKey(error: unknown): boolean {
  return (
    error instanceof errors.JWKSNoMatchingKey ||
    error instanceof errors.JWSSignatureVerificationFailed
  )
}

function undefinedIfWrongKey(error: unknown): undefined {
  if (!isWrongKey(error)) throw error
  return undefined
}

function refusalFor(error: unknown): AccessRefused {
  if (error instanceof errors.JWTExpired)
    return new AccessRefused('expired', 'the token has expired')
  return new AccessRefused('invalid', faultIn(error))
}

function faultIn(error: unknown): string {
  if (isWrongKey(error)) return 'the token is not signed by a key of its issuer'
  if (error instanceof errors.JOSEAlgNotAllowed) return "the token's algorithm is not allowed"
  if (!(error instanceof errors.JWTClaimValidationFailed)) return 'unknown token'
  return `the token's ${error.claim} claim is ${error.reason === 'missing' ? 'missing' : 'wrong'}`
}
