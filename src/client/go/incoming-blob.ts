import fs from 'node:fs'
import type { Digest } from '../../content/digest.js'
import { removeIfThere } from '../../system/if-there.js'
import type { LocalCache } from '../tiers/local-cache.js'

/** Up to this it stays in memory, where one that the cache has already costs no write. */
const MAX_HELD_BYTES = 1024 * 1024

/** Not imported, since a build that only hits has no use for it, and it is slow to load. */
export function createSha256() {
  return process.getBuiltinModule('node:crypto').createHash('sha256')
}

/** A body on its way into the local cache. A failure is kept until its end, since the rest must be read. */
export class IncomingBlob {
  readonly #sha256 = createSha256()
  readonly #held: Buffer[] = []
  #bytes = 0
  #draft: string | undefined
  #failure: unknown

  constructor(private readonly local: LocalCache) {}

  write(bytes: Buffer): void {
    if (this.#failure) return
    this.#sha256.update(bytes)
    this.#held.push(bytes)
    this.#bytes += bytes.length
    try {
      if (this.#held.reduce((sum, { length }) => sum + length, 0) > MAX_HELD_BYTES) this.#spill()
    } catch (error) {
      this.#failure = error
    }
  }

  /** Stores it, unless it is not what Go has said. */
  finish(outputId: string, bodyBytes: number): Digest {
    try {
      if (this.#failure) throw this.#failure
      if (this.#bytes !== bodyBytes || this.#sha256.digest('hex') !== outputId) {
        throw new Error('the body does not match its size and its OutputID')
      }
      if (!this.#draft) return this.local.putBytes(Buffer.concat(this.#held))
      const written = this.#spill()
      return this.local.putDraft((draft) => fs.renameSync(written, draft))
    } finally {
      this.discard()
    }
  }

  discard(): void {
    if (this.#draft) removeIfThere(this.#draft)
  }

  #spill(): string {
    this.#draft ??= this.local.newDraft()
    fs.appendFileSync(this.#draft, Buffer.concat(this.#held.splice(0)))
    return this.#draft
  }
}
