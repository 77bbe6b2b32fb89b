import { hash, timingSafeEqual } from 'node:crypto'
import type { Config } from '../config/schema.js'
import { SetupError } from '../errors.js'
import { AccessRefused, grantsOf, type Identity } from './identity.js'

export type DigestedToken = Config['auth']['tokens'][number] & { token_sha256: string }

interface Known {
  digest: Buffer
  identity: Identity
  expiresMs: number
}

export function tokenDigest(token: string): string {
  return hash('sha256', token)
}

/** The configured tokens, held only as digests. */
export class StaticTokens {
  readonly #presented = Buffer.alloc(32)
  readonly #known: Known[] = []

  constructor(entries: readonly DigestedToken[]) {
    for (const entry of entries) {
      const digest = Buffer.from(entry.token_sha256, 'hex')
      const twin = this.#known.find((known) => known.digest.equals(digest))
      if (twin) {
        throw new SetupError(
          `auth.tokens: "${twin.identity.name}" and "${entry.name}" have the same token. ` +
            'Give each its own.',
        )
      }
      const identity = { name: entry.name, grants: grantsOf(entry) }
      this.#known.push({ digest, identity, expiresMs: entry.expires ?? Infinity })
    }
  }

  get size(): number {
    return this.#known.length
  }

  /** Compares with every token in constant time, whichever of them matches. */
  find(token: string): Identity | undefined {
    // By way of text, since a new buffer for each request costs more than the hash.
    this.#presented.write(hash('sha256', token), 'hex')
    let found: Known | undefined
    for (const known of this.#known) {
      if (timingSafeEqual(known.digest, this.#presented)) found = known
    }
    if (found && found.expiresMs <= Date.now()) {
      throw new AccessRefused('expired', 'the token has expired')
    }
    return found?.identity
  }
}
