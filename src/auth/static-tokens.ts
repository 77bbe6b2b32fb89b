import { hash, timingSafeEqual } from 'node:crypto'
import { SetupError } from '../errors.js'
import { AccessRefused, type Grants, type Identity } from './identity.js'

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

interface Known {
  digest: Buffer
  identity: Identity
  expiresMs: number
}

export function tokenDigest(token: string): string {
  return hash('sha256', token)
}

/** The configured tokens, known by their digests. */
export class StaticTokens {
  readonly #presented = Buffer.alloc(32)
  readonly #known: Known[] = []
  /** Requests come in runs with one token, and its hash is a twentieth of a hit. */
  #last: { token: string; found: Known | undefined } = { token: '', found: undefined }

  constructor(entries: readonly DigestedToken[]) {
    for (const entry of entries) {
      const digest = Buffer.from(entry.digest, 'hex')
      const twin = this.#known.find((known) => known.digest.equals(digest))
      if (twin) {
        throw new SetupError(
          `auth.tokens: "${twin.identity.name}" and "${entry.name}" have the same token. ` +
            'Give each its own.',
        )
      }
      const identity = { name: entry.name, grants: entry.grants }
      this.#known.push({ digest, identity, expiresMs: entry.expiresMs })
    }
  }

  get size(): number {
    return this.#known.length
  }

  find(token: string): Identity | undefined {
    if (!isSameText(token, this.#last.token)) this.#last = { token, found: this.#lookUp(token) }
    const { found } = this.#last
    if (found && found.expiresMs <= Date.now()) {
      throw new AccessRefused('expired', 'the token has expired')
    }
    return found?.identity
  }

  /** Compares with every token in constant time, whichever of them matches. */
  #lookUp(token: string): Known | undefined {
    // By way of text, since a new buffer for each request costs more than the hash.
    this.#presented.write(hash('sha256', token), 'hex')
    let found: Known | undefined
    for (const known of this.#known) {
      if (timingSafeEqual(known.digest, this.#presented)) found = known
    }
    return found
  }
}

/** Its time depends on the length of `given` alone, and not on where the two differ. */
function isSameText(given: string, secret: string): boolean {
  let difference = given.length ^ secret.length
  for (let at = 0; at < given.length; at++) {
    difference |= given.charCodeAt(at) ^ secret.charCodeAt(at % secret.length)
  }
  return difference === 0
}
