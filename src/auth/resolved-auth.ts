/** The [auth] settings with the files that they name read in, as every worker gets them. */
import type { Scope } from '../config/permissions.js'
import type { Config } from '../config/schema.js'
import { type Grants, grantsOf, type Identity } from './identity.js'

type Auth = Config['auth']

export type ResolvedIssuer = Auth['oidc'][number] & {
  /** What `jwks_file` held at the last reload. */
  filedKeys: unknown
  /** See `limitsWith`. */
  limits: Auth['oidc'][number]['rules'][]
}

/** Its `client_secret` is also what `client_secret_file` has. */
export type ResolvedLogin = NonNullable<Auth['login']> & Pick<ResolvedIssuer, 'limits'>

export interface DigestedToken {
  name: string
  /** Its SHA-256, in lower-case hex. */
  digest: string
  grants: Grants
  expiresMs: number
  token_file?: string
  /** The name of the file in `tokens_dir` that has it. */
  list?: string
}

export interface ResolvedAuth extends Omit<Auth, 'tokens' | 'oidc' | 'login'> {
  /** Undefined only for an open server. */
  anonymous?: Auth['anonymous']
  /** What an open server gives to whoever reaches it. */
  openScopes: readonly Scope[]
  tokens: DigestedToken[]
  oidc: ResolvedIssuer[]
  login?: ResolvedLogin
  certificateLimits: Auth['certificates'][]
}

const ANONYMOUS_SCOPES = { none: [], read: ['read'], 'read-write': ['read', 'write'] } as const

/** The identity of a caller without a credential. */
export function anonymousIn({ anonymous, openScopes }: ResolvedAuth): Identity {
  const scopes = anonymous ? ANONYMOUS_SCOPES[anonymous] : openScopes
  return { name: 'anonymous', grants: grantsOf({ scopes }), isAnonymous: true }
}
