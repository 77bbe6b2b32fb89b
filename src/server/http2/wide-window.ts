import { Loan } from '../../concurrency/sharing/loan.js'
import type { Work } from '../../concurrency/sharing/work.js'
import type { Inflow } from './inflow.js'
import { STREAM_WINDOW_BYTES } from './settings.js'

/** The window of one upload over a long link, with the loan that covers all of it. */
export class WideWindow {
  /** What the client may be let send ahead. With 0, the stream has its usual window. */
  bytes = 0
  readonly #loan: Loan
  #isOpen = true

  constructor(
    private readonly inflow: Inflow,
    work: Work,
  ) {
    this.#loan = new Loan(work)
    inflow.uploads++
  }

  get lentBytes(): number {
    return this.#loan.bytes
  }

  /**
   * Follows the link and the budget. A grant cannot be taken back, so the loan shrinks only with
   * `promisedBytes`: what is unread, and what the client may still send.
   */
  update(promisedBytes: number): void {
    const { link, uploads } = this.inflow
    const wantedBytes = this.#isOpen ? link.windowFor(uploads) : 0
    this.bytes = ifWide(Math.min(wantedBytes, this.#loan.availableBytes))
    this.#loan.resize(Math.max(this.bytes, ifWide(Math.min(this.#loan.bytes, promisedBytes))))
  }

  /** The client will send no more. */
  close(): void {
    if (this.#isOpen) this.inflow.uploads--
    this.#isOpen = false
  }
}

function ifWide(bytes: number): number {
  return bytes > STREAM_WINDOW_BYTES ? bytes : 0
}
