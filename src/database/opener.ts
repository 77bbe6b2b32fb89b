import { CacheError, messageOf, systemCode } from '../errors.js'
import { backoffMs } from '../net/retry.js'
import type { Database } from './database.js'

const [FIRST_PAUSE_MS, MAX_PAUSE_MS] = [250, 5000]

/**
 * Opens a database when it is needed, and again when it is lost. After a failure to open it, calls
 * fail at once for a while.
 */
export class Opener {
  #opening: Promise<Database> | undefined
  #opened: Database | undefined
  #failures = 0
  #retryAtMs = Infinity
  #isClosed = false

  constructor(private readonly open: () => Promise<Database>) {}

  /** A failure of the database is thrown as `unavailable`, with the driver's error as its cause. */
  async use<Result>(work: (database: Database) => Promise<Result>): Promise<Result> {
    if (this.#isClosed) throw new CacheError('unavailable', 'the database is closed')
    if (!this.#opening || this.#opened?.isLost || performance.now() >= this.#retryAtMs)
      this.#opening = this.#try()
    try {
      return await work(await this.#opening)
    } catch (error) {
      if (error instanceof CacheError) throw error
      // A failure to reach any of a name's addresses has only a code.
      const cause = messageOf(error) || String(systemCode(error))
      throw new CacheError('unavailable', 'the database has failed', { cause })
    }
  }

  async close(): Promise<void> {
    if (this.#isClosed) return
    this.#isClosed = true
    await (await this.#opening?.catch(() => undefined))?.close()
  }

  async #try(): Promise<Database> {
    this.#retryAtMs = Infinity
    const lost = this.#opened
    this.#opened = undefined
    try {
      await lost?.close()
      this.#opened = await this.open()
      this.#failures = 0
      return this.#opened
    } catch (error) {
      this.#retryAtMs =
        performance.now() + backoffMs(FIRST_PAUSE_MS, this.#failures++, MAX_PAUSE_MS)
      throw error
    }
  }
}
