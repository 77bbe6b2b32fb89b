import { type DigestFunction, hashing, hashOf } from '../content/digest.js'
import type { Pieces } from '../content/pieces.js'
import { CacheError } from '../errors.js'

/** Checks that content has the hash that it is sent under, by any of the accepted functions. */
export class Verifier {
  /** The function that matched last comes first, since most fleets use only one. */
  readonly #functions: DigestFunction[]

  constructor(functions: readonly DigestFunction[]) {
    this.#functions = [...new Set(functions)]
  }

  /**
   * Whole content is checked at once. A stream throws instead of ending, so whoever consumes it
   * never sees it complete.
   */
  verified(content: Pieces, hash: string, only?: DigestFunction): Pieces {
    const functions = only ? [only] : this.#functions
    if (!Buffer.isBuffer(content)) return verifiedStream(content, hash, [...functions])
    const found: string[] = []
    for (const digestFunction of functions) {
      found.push(hashOf(digestFunction, content))
      if (!found.includes(hash)) continue
      if (found.length > 1) functions.reverse()
      return content
    }
    throw mismatch(functions, found)
  }
}

function verifiedStream(pieces: AsyncIterable<Buffer>, hash: string, functions: DigestFunction[]) {
  return hashing(pieces, functions, (found) => {
    if (!found.includes(hash)) throw mismatch(functions, found)
  })
}

function mismatch(functions: readonly DigestFunction[], found: string[]): CacheError {
  const hashes = functions.map((name, at) => `${name} ${found[at]}`).join(', ')
  return new CacheError('digest-mismatch', `digest mismatch: the content has ${hashes}`)
}
