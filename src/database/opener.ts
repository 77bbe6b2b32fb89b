import { CacheError, messageOf } from '../errors.js'
import { backoffMs } from '../net/retry.js'
import type { Database } from './database.js'

const [FIRST_PAUSE_MS, MAX_PAUSE_MS] = [250, 5000]

/** Opens a database when it is needed. After a failure to open it, calls fail at once for a while. */
export class Opener {
  #opening: Promise<Database> | undefined
  #failures = 0
  #retryAtMs = Infinity

  constructor(private readonly open: () => Promise<Database>) {}

  /** A failure of the database is thrown as `unavailable`, with the driver's error as its cause. */
  async use<Result>(work: (database: Database) => Promise<Result>): Promise<Result> {
    if (!this.#opening || performance.now() >= this.#retryAtMs) this.#opening = this.#try()
    try {
      return await work(await this.#opening)
    } catch (error) {
      if (error instanceof CacheError) throw error
      throw new CacheError('unavailable', 'the database has failed', { cause: messageOf(error) })
    }
  }

  async close(): Promise<void> {
    await (await this.#opening?.catch(() => undefined))?.close()
  }

  async #try(): Promise<Database> {
    this.#retryAtMs = Infinity
    try {
      const database = await this.open()
      this.#failures = 0
      return database
    } catch (error) {
      this.#retryAtMs =
        performance.now() + backoffMs(FIRST_PAUSE_MS, this.#failures++, MAX_PAUSE_MS)
      throw error
    }
  }
}
