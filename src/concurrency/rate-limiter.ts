import { CacheError } from '../errors.js'

/** So that many credentials together are bounded too. */
const SHARES_IN_ALL = 10

/**
 * Allows each name so many uses a minute. A use cannot be taken back, so once the total is spent,
 * as many again are kept for the names that have had less than an equal part of what is left.
 */
export class RateLimiter {
  readonly #uses = new Map<string, number>()
  #minute = 0
  #total = 0

  constructor(
    private readonly perMinute: number,
    private readonly what: string,
  ) {}

  take(name: string): void {
    const minute = Math.floor(Date.now() / 60_000)
    if (minute !== this.#minute) {
      this.#minute = minute
      this.#total = 0
      this.#uses.clear()
    }
    const uses = this.#uses.get(name) ?? 0
    if (uses >= this.#allowance) {
      throw new CacheError('too-frequent', `too many ${this.what} in this minute`)
    }
    this.#uses.set(name, uses + 1)
    this.#total++
  }

  get #allowance(): number {
    const inAll = SHARES_IN_ALL * this.perMinute
    if (this.#total < inAll) return this.perMinute
    return Math.min(this.perMinute, (2 * inAll - this.#total) / (this.#uses.size + 1))
  }
}
