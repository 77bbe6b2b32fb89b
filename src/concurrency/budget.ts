import { CacheError } from '../errors.js'

/** A limit shared by all requests. One that would pass it is refused at once, never queued. */
export class Budget {
  #used = 0

  constructor(
    private readonly limit: number,
    private readonly refusal: string,
  ) {}

  take(amount = 1): void {
    if (this.#used + amount > this.limit) throw new CacheError('unavailable', this.refusal)
    this.#used += amount
  }

  giveBack(amount = 1): void {
    this.#used -= amount
  }
}
