import { blake3Of } from '../../content/blake3.js'
import { type EntryKey, packKey } from '../../store/key.js'
import type { Logged } from './log-file.js'
import { type Candidate, covers, storedName } from './removal.js'

const HASH_LETTERS = 12

/** A short stand-in for a key. Two that share one cost a miss. */
export function keyHash(key: EntryKey): string {
  return Buffer.from(blake3Of(packKey(key)), 'hex')
    .toString('base64url')
    .slice(0, HASH_LETTERS)
}

/** Says whether any of thousands of removals covers an entry, without trying each. */
export class RemovalIndex {
  readonly #byName = new Map<string, Logged[]>()
  readonly #atMsByHash = new Map<string, number>()
  readonly #others: Logged[] = []

  constructor(removals: readonly Logged[]) {
    for (const removal of removals) {
      const { key, hashes, atMs } = removal
      if (hashes !== undefined) {
        for (let at = 0; at < hashes.length; at += HASH_LETTERS)
          this.#atMsByHash.set(hashes.slice(at, at + HASH_LETTERS), atMs)
      } else if (key !== undefined) {
        for (const name of new Set([key, storedName('cas', key)]))
          if (!this.#byName.get(name)?.push(removal)) this.#byName.set(name, [removal])
      } else {
        this.#others.push(removal)
      }
    }
  }

  covers(candidate: Candidate): boolean {
    const { key, firstMs = -Infinity } = candidate
    const isMeant = (removal: Logged): boolean => covers(removal, candidate)
    const atMs = this.#atMsByHash.size > 0 ? this.#atMsByHash.get(keyHash(key)) : undefined
    return (
      (atMs !== undefined && firstMs <= atMs) ||
      this.#others.some(isMeant) ||
      (this.#byName.get(key.name)?.some(isMeant) ?? false)
    )
  }
}
