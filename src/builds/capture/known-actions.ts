const SLOTS = 2 ** 19
/** The records then hear of each action again, which keeps it from being pruned. */
const FORGET_MS = 10 * 60_000

/**
 * The stored actions that the records have lately been told of, in 2 MiB. An action may be
 * forgotten early, when another takes its slot.
 */
export class KnownActions {
  readonly #tags = new Int32Array(SLOTS)
  #sinceMs = Date.now()

  /** Returns whether it is new. */
  add(namespace: string, action: string): boolean {
    let [slot, tag] = [0, 0]
    for (const text of [namespace, action]) {
      for (let at = 0; at < text.length; at++) {
        const code = text.charCodeAt(at)
        slot = Math.imul(slot ^ code, 0x01000193)
        tag = Math.imul((tag ^ (tag >>> 15)) + code, 0x5bd1e995)
      }
    }
    slot = (slot ^ (slot >>> 16)) & (SLOTS - 1)
    const isNew = this.#tags[slot] !== tag
    this.#tags[slot] = tag
    return isNew
  }

  forgetIfDue(): void {
    if (Date.now() - this.#sinceMs < FORGET_MS) return
    this.#tags.fill(0)
    this.#sinceMs = Date.now()
  }
}
