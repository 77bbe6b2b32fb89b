interface Round<Outcome> {
  value: Buffer
  outcome: Promise<Outcome>
  next?: Round<Outcome>
}

/**
 * Lets concurrent lookups of one value share its check. A check that is under way may have seen a
 * blob that has been deleted since, so whoever comes meanwhile shares the one after it.
 */
export class SharedChecks<Outcome> {
  readonly #running = new Map<string, Round<Outcome>>()

  run(key: string, value: Buffer, check: () => Promise<Outcome>): Promise<Outcome> {
    const running = this.#running.get(key)
    if (running?.next) return running.next.value.equals(value) ? running.next.outcome : check()
    const start = (): Promise<Outcome> =>
      check().finally(() => {
        if (round.next) this.#running.set(key, round.next)
        else this.#running.delete(key)
      })
    const round: Round<Outcome> = {
      value,
      outcome: running ? running.outcome.then(start, start) : start(),
    }
    if (running) running.next = round
    else this.#running.set(key, round)
    return round.outcome
  }
}
