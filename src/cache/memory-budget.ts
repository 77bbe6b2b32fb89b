import { Allowance } from '../concurrency/sharing/allowance.js'
import { Work } from '../concurrency/sharing/work.js'

const MIB = 1024 * 1024
/** Work waits for room beyond this. It has room for the largest zstd window, with its upload. */
export const MEMORY_LIMIT_BYTES = 192 * MIB
/** What clients send unasked cannot wait. Beyond this, the heaviest work gives way at once. */
export const MEMORY_CEILING_BYTES = 272 * MIB

/** In place of a credential, for what the server does by itself. No credential has such a name. */
export const OWN_WORK = '\0server'

/** A worker's memory for all requests that it is receiving, and all answers that are not yet taken. */
export class MemoryBudget extends Allowance {
  #connections = 0

  constructor(onGiveWay?: (work: Work) => void) {
    super({
      limit: MEMORY_LIMIT_BYTES,
      ceiling: MEMORY_CEILING_BYTES,
      refusal: 'the server is short of memory, and this client holds the most',
      onGiveWay,
    })
  }

  /** The work of a new connection, or some of the server's own. It must be released. */
  open(credential = ''): Work {
    return new Work(this, this.#connections++, credential)
  }

  /** Runs a task as work of its own. */
  async run<Result>(credential: string, task: (work: Work) => Promise<Result>): Promise<Result> {
    const work = this.open(credential)
    try {
      return await task(work)
    } finally {
      work.release()
    }
  }
}
