import { createPublicKey, sign, verify } from 'node:crypto'
import { CacheError } from '../errors.js'
import { identityFor } from './claim-rules.js'
import type { Credential, CredentialSource } from './credential.js'
import { AccessRefused, type Identity } from './identity.js'
import type { JobKeyring } from './job-keys.js'
import type { ResolvedAuth } from './resolved-auth.js'
import { type Verdict, VerdictCache } from './verdict-cache.js'

const JOB_TOKEN_PREFIX = 'aria_job_'
/** The key's id, the content and the signature of all before it. */
const JOB_TOKEN = new RegExp(`^(${JOB_TOKEN_PREFIX}([\\w-]{43})\\.([\\w-]+))\\.([\\w-]{86})$`)

interface Content {
  /** All of the OIDC token's, since a later rule may ask for any of them. */
  claims: { iss?: unknown; aud?: unknown }
  issuedMs: number
  expiresMs: number
}

type Settings = Pick<ResolvedAuth, 'oidc' | 'job_token_lifetime'>

/** Tokens that carry an OIDC token's claims for longer. The current rules say what they may do. */
export class JobTokens implements CredentialSource {
  takes: CredentialSource['takes']
  #settings: Settings = { oidc: [], job_token_lifetime: 0 }
  #verdicts = new VerdictCache()
  #keys: JobKeyring | undefined

  /** They are in the store, which opens after the settings have been checked. */
  useKeys(keys: JobKeyring): void {
    this.#keys = keys
  }

  reload(settings: Settings): void {
    this.#settings = settings
    this.takes = settings.oidc.length > 0 ? 'token' : undefined
    this.#verdicts = new VerdictCache()
  }

  /** For a JWT that has been verified. Without `lifetimeMs` it lasts as long as is allowed. */
  async issue(jwt: string, lifetimeMs?: number): Promise<{ token: string; expiresMs: number }> {
    const allowedMs = this.#settings.job_token_lifetime
    if (allowedMs === 0 || !this.#keys) {
      throw new AccessRefused('scope', 'this server gives no job tokens (auth.job_token_lifetime)')
    }
    if ((lifetimeMs ?? 0) > allowedMs) {
      const limit = `${allowedMs / 1000} seconds (auth.job_token_lifetime)`
      throw new CacheError('bad-request', `a job token lasts at most ${limit}`)
    }
    const issuedMs = Date.now()
    const expiresMs = issuedMs + (lifetimeMs ?? allowedMs)
    const content: Content = { claims: decoded(jwt.split('.')[1]), issuedMs, expiresMs }
    const { id, privateKey } = await this.#keys.signingKey(expiresMs)
    const signed = `${JOB_TOKEN_PREFIX}${id}.${Buffer.from(JSON.stringify(content)).toString('base64url')}`
    const signature = sign(null, Buffer.from(signed), privateKey).toString('base64url')
    return { token: `${signed}.${signature}`, expiresMs }
  }

  identify({ token }: Credential): Identity | Promise<Identity> | undefined {
    if (!token?.startsWith(JOB_TOKEN_PREFIX)) return undefined
    const settings = this.#settings
    return this.#verdicts.identify(token, () => this.#check(token, settings))
  }

  async #check(token: string, { oidc, job_token_lifetime }: Settings): Promise<Verdict> {
    const [, signed = '', id, body, signature = ''] = JOB_TOKEN.exec(token) ?? []
    const isListed = id !== undefined && (await this.#keys?.isListed(id))
    const key =
      isListed && createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'Ed25519', x: id } })
    if (!key || !verify(null, Buffer.from(signed), key, Buffer.from(signature, 'base64url'))) {
      throw new AccessRefused('invalid', "the job token is not this cache's, or has long expired")
    }
    const content = decoded<Content>(body)
    const expiresMs = Math.min(content.expiresMs, content.issuedMs + job_token_lifetime)
    if (expiresMs <= Date.now()) throw new AccessRefused('expired', 'the job token has expired')
    const { claims } = content
    const issuer = oidc.find(
      (one) => one.issuer === claims.iss && [claims.aud].flat().includes(one.audience),
    )
    if (!issuer) throw new AccessRefused('invalid', "the token's issuer is no longer trusted")
    return { identity: identityFor(issuer, claims), expiresMs }
  }
}

function decoded<Value>(part = ''): Value {
  return JSON.parse(Buffer.from(part, 'base64url').toString())
}
