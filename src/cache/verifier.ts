import type { Codec } from '../content/codec.js'
import { type DigestFunction, hashing, hashOf } from '../content/digest.js'
import { eachFrame, type Frame } from '../content/frame.js'
import { discard, type Pieces } from '../content/pieces.js'
import { CacheError } from '../errors.js'
import type { ReadBack } from '../store/entries.js'

/** After this many matches in a row by one function, a fleet is taken to use only that. */
const TRUSTED_STREAK = 4

/** Checks that content has the hash that it is sent under, by any of the accepted functions. */
export class Verifier {
  /** The function that matched last comes first, since most fleets use only one. */
  #functions: readonly DigestFunction[]
  #streak = 0

  constructor(functions: readonly DigestFunction[]) {
    this.#functions = [...new Set(functions)]
  }

  /**
   * Whole content is checked at once. A stream throws instead of ending, so whoever consumes it
   * never sees it complete.
   */
  verified(content: Pieces, hash: string, only?: DigestFunction): Pieces {
    const functions = only ? [only] : this.#functions
    const check = (found: string[]): void => this.#check(hash, functions, found, only)
    if (!Buffer.isBuffer(content)) return hashing(content, functions, check)
    const found: string[] = []
    functions.some((name) => found[found.push(hashOf(name, content)) - 1] === hash)
    check(found)
    return content
  }

  /**
   * The frames of a stream that names no function, for a store's `writeFrames` with this `onReadBack`.
   * They too throw instead of ending. If the store can read them back, only the likely function
   * runs as they pass, and the others only if that one fails.
   */
  verifiedFrames(pieces: AsyncIterable<Buffer>, hash: string, codec: Codec) {
    let readBack: ReadBack | undefined
    const frames = async function* (this: Verifier): AsyncGenerator<Frame> {
      const functions = this.#functions
      const first = readBack && this.#streak >= TRUSTED_STREAK ? functions.slice(0, 1) : functions
      const found: string[] = []
      const note = (hashes: string[]): void => void found.push(...hashes)
      yield* eachFrame(await codec.encode(hashing(pieces, first, note)))
      if (readBack && first.length < functions.length && !found.includes(hash)) {
        const content = codec.decodeStream(readBack(), 0, Infinity)
        await discard(hashing(content, functions.slice(1), note))
      }
      this.#check(hash, functions, found)
    }.call(this)
    const onReadBack = (offered: ReadBack): void => {
      readBack = offered
    }
    return { frames, onReadBack }
  }

  /** `found` has the hashes by the first of the `functions`. */
  #check(
    hash: string,
    functions: readonly DigestFunction[],
    found: string[],
    named?: DigestFunction,
  ): void {
    const matched = functions[found.indexOf(hash)]
    if (!matched) {
      const hashes = functions.map((name, at) => `${name} ${found[at]}`).join(', ')
      throw new CacheError('digest-mismatch', `digest mismatch: the content has ${hashes}`)
    }
    if (named) return
    this.#streak++
    if (matched === this.#functions[0]) return
    this.#functions = [matched, ...this.#functions.filter((name) => name !== matched)]
    this.#streak = 1
  }
}
