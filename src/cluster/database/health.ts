import { messageOf } from '../../errors.js'

/** A database that is full still answers questions, so one that has failed a report is down this long. */
const DOUBT_MS = 60_000

export function causeOf(error: unknown): string {
  return messageOf((error instanceof Error && error.cause) || error)
}

/** Whether the database works. It logs each change. */
export class Health {
  isUp = true
  #doubtedUntilMs = 0

  constructor(
    private readonly log: {
      error(fields: object, message: string): void
      info(message: string): void
    },
  ) {}

  /** These take the cause of a failure, or nothing after a success. */
  reported(failure?: string): void {
    if (failure === undefined) this.#doubtedUntilMs = 0
    else if (this.isUp || this.#isDoubted) this.#doubtedUntilMs = performance.now() + DOUBT_MS
    this.#note(failure)
  }

  checked(failure?: string): void {
    if (failure !== undefined) this.#doubtedUntilMs = 0
    if (!this.#isDoubted) this.#note(failure)
  }

  get #isDoubted(): boolean {
    return performance.now() < this.#doubtedUntilMs
  }

  #note(cause: string | undefined): void {
    if (this.isUp === (cause === undefined)) return
    this.isUp = !this.isUp
    if (this.isUp) this.log.info('the database works again')
    else this.log.error({ cause }, 'the database has failed: builds are not recorded')
  }
}
