import { setTimeout } from 'node:timers/promises'
import { KeyedMutex } from '../../../concurrency/keyed-mutex.js'
import { CacheError } from '../../../errors.js'

/** Some services take only one write a second for each key. */
const GAP_MS = 1050
const MAX_WAIT_MS = 30_000

/** Runs the writes to one key in turn, and a second apart once the server has asked for that. */
export class KeyPacer {
  readonly #mutex = new KeyedMutex()

  constructor(private readonly connection: { readonly isRateLimited: boolean }) {}

  run<Result>(key: string, write: () => Promise<Result>): Promise<Result> {
    const askedAt = performance.now()
    return new Promise((resolve, reject) => {
      void this.#mutex.run(key, async () => {
        if (performance.now() - askedAt > MAX_WAIT_MS) {
          return reject(new CacheError('unavailable', 'too many writes to this entry at once'))
        }
        await write().then(resolve, reject)
        if (this.connection.isRateLimited) await setTimeout(GAP_MS)
      })
    })
  }
}
