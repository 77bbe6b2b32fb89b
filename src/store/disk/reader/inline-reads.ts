import fs from 'node:fs'
import { orUndefined } from '../../../errors.js'

/** A read that takes longer than these two allow has probably waited for the disk. */
const CACHED_READ_MS = 0.15
const CACHED_BYTES_PER_MS = 500_000
/** The share of its time that the event loop may spend in such reads. */
const MAX_BLOCKED_SHARE = 0.05
/** A read is also slow when the thread was just not running, so a few in a row prove nothing. */
const ALLOWANCE_MS = 2

/**
 * A read from the page cache costs less than its trip through the thread pool, so reads run inline
 * for as long as they prove quick.
 */
export class InlineReads {
  /** When the time spent in slow reads will be back within its share. */
  #repaidAtMs = 0

  /** Returns the number of bytes read, or undefined if the read is to go to the pool. */
  tryRead(fd: number, target: Buffer, position: number): number | undefined {
    return this.#try(target.length, () => fs.readSync(fd, target, 0, target.length, position))
  }

  /** The same for opening a file to read. A spliced blob has a file for nearly each chunk. */
  tryOpen(file: string): number | undefined {
    return this.#try(0, () => fs.openSync(file, 'r'))
  }

  /** The same for a file's length. */
  tryLength(file: string): number | undefined {
    return this.#try(0, () => fs.statSync(file).size)
  }

  /** Returns whether it was done. A file that was only read cannot fail to close. */
  tryClose(fd: number): boolean {
    return this.#try(0, () => orUndefined(() => fs.closeSync(fd)) ?? true) === true
  }

  #try<Result>(bytes: number, call: () => Result): Result | undefined {
    const startMs = performance.now()
    if (this.#repaidAtMs - startMs > ALLOWANCE_MS / MAX_BLOCKED_SHARE) return undefined
    const result = call()
    const tookMs = performance.now() - startMs
    if (tookMs > CACHED_READ_MS + bytes / CACHED_BYTES_PER_MS) {
      this.#repaidAtMs = Math.max(startMs, this.#repaidAtMs) + tookMs / MAX_BLOCKED_SHARE
    }
    return result
  }
}
