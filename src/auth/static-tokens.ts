import { hash } from 'node:crypto'
import type { Credential, CredentialSource } from './credential.js'
import { AccessRefused, type Identity } from './identity.js'
import type { ResolvedAuth } from './resolved-auth.js'

interface Known {
  identity: Identity
  expiresMs: number
}

export function tokenDigest(token: string): string {
  return hash('sha256', token)
}

/** `tokenDigest` for requests. They come in runs with one token, and its hash is a twentieth of a hit. */
export function digesting(): typeof tokenDigest {
  let last = { token: '', digest: tokenDigest('') }
  return (token) => {
    if (!isSameText(token, last.token)) last = { token, digest: tokenDigest(token) }
    return last.digest
  }
}

/** The configured tokens. A lookup's time can tell only of a digest, which gives nobody a token. */
export class StaticTokens implements CredentialSource {
  takes: CredentialSource['takes']
  #byDigest = new Map<string, Known>()
  readonly #digestOf = digesting()

  reload({ tokens }: ResolvedAuth): void {
    this.#byDigest = new Map(
      tokens.map(({ digest, name, grants, expiresMs }) => [
        digest,
        { identity: { name, grants }, expiresMs },
      ]),
    )
    this.takes = tokens.length > 0 ? 'token' : undefined
  }

  identify({ token }: Credential): Identity | undefined {
    if (!token) return undefined
    const found = this.#byDigest.get(this.#digestOf(token))
    if (found && found.expiresMs <= Date.now()) {
      throw new AccessRefused('expired', 'the token has expired')
    }
    return found?.identity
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
