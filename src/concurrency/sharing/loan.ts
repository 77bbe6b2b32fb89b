import type { Work } from './work.js'

/**
 * The shares of the limit up to which memory is lent: of all that is in use, of what the borrower's
 * credential holds, and of what its connection holds. The first is short of where the budget is
 * tight, and the other two leave some for other borrowers.
 */
const LENT_UP_TO = { all: 3 / 8, credential: 1 / 4, connection: 1 / 6 }

/**
 * Memory that makes work faster, and that the work can do without. It is granted only while plenty
 * is free, and nobody waits or gives way for it. All of it is given back when the work ends.
 */
export class Loan {
  #bytes = 0

  constructor(private readonly work: Work) {}

  get bytes(): number {
    return this.#bytes
  }

  /** How large it could be now. With 0, the borrower should give back all as soon as it can. */
  get availableBytes(): number {
    const { memory, interruption } = this.work
    if (interruption || memory.isTight || memory.waiting > 0) return 0
    const { credential, connection } = memory.ledger.shareOf(this.work)
    const spareBytes = Math.min(
      memory.limit * LENT_UP_TO.all - memory.used,
      memory.limit * LENT_UP_TO.credential - credential.held,
      memory.limit * LENT_UP_TO.connection - connection.held,
    )
    return this.#bytes + Math.max(0, Math.floor(spareBytes))
  }

  /** It may always shrink, and may grow up to `availableBytes`. */
  resize(bytes: number): void {
    const moreBytes = bytes - this.#bytes
    this.#bytes = bytes
    if (moreBytes > 0) this.work.memory.add(this.work, moreBytes)
    else if (moreBytes < 0) this.work.memory.giveBack(this.work, -moreBytes)
  }
}
