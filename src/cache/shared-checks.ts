import { coalesced } from '../concurrency/coalesced.js'

interface Rounds<Outcome> {
  /** That of the first lookup to wait for the next round. */
  next?: { value: Buffer; check(): Promise<Outcome> }
  join(): Promise<Outcome>
}

/**
 * Lets concurrent lookups of one value share its check. A check that is under way may have seen a
 * blob that has been deleted since, so whoever comes meanwhile shares the one after it.
 */
export class SharedChecks<Outcome> {
  readonly #byKey = new Map<string, Rounds<Outcome>>()

  run(key: string, value: Buffer, check: () => Promise<Outcome>): Promise<Outcome> {
    const rounds: Rounds<Outcome> = this.#byKey.get(key) ?? {
      join: coalesced(() => {
        const checking = (rounds.next?.check ?? check)()
        rounds.next = undefined
        return checking.finally(() => rounds.next ?? this.#byKey.delete(key))
      }),
    }
    this.#byKey.set(key, rounds)
    if (rounds.next && !rounds.next.value.equals(value)) return check()
    rounds.next ??= { value, check }
    return rounds.join()
  }
}
