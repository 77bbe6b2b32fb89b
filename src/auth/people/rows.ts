/** What the database says of people and their tokens. Lists of scopes are comma-separated. */
import type { SecretKind } from './secrets.js'

/** All that is needed to let a token or a session in. */
export interface Grounds {
  id: string
  digest: string
  kind: SecretKind
  person: string
  issuer: string
  /** JSON, as of the person's last sign-in. */
  claims: string
  /** Null for all that its owner has. */
  scopes: string | null
  createdMs: number
  expiresMs: number
  /** The revision at which this was true. */
  revision: string | null
}

export interface TokenRow extends Pick<Grounds, 'id' | 'scopes' | 'createdMs' | 'expiresMs'> {
  name: string
  personId: string
  person: string
  lastUsedMs: number | null
}

export interface PersonRow {
  id: string
  name: string
  signedInMs: number
  lastUsedMs: number | null
  shutOutMs: number | null
}

/** Rows come in the order of their person's name, and then of their id. */
export interface Paging {
  after?: [name: string, id: string]
  limit: number
}
