/** Takes an update in. It fails once its worker has ended. */
export type Apply<Update> = (update: Update) => Promise<void>

/** Tells the further workers that read a store for themselves of its changes, in order. */
export class Feed<Update> {
  readonly #all = new Set<Apply<Update>>()
  #unseen: Promise<void> | undefined

  /** Sends `first`, and then all that is published. It rejects when the worker has ended. */
  add(apply: Apply<Update>, first: readonly Update[] = []): Promise<never> {
    return new Promise((_, reject) => {
      const send = (update: Update): Promise<void> =>
        apply(update).catch((error) => {
          this.#all.delete(send)
          reject(error)
        })
      this.#all.add(send)
      for (const update of first) void send(update)
    })
  }

  publish(update: Update): void {
    if (this.#all.size === 0) return
    const sent = [this.#unseen, ...Array.from(this.#all, (send) => send(update))]
    const unseen = Promise.all(sent).then(() => {
      if (this.#unseen === unseen) this.#unseen = undefined
    })
    this.#unseen = unseen
  }

  /** Resolves once each has taken in all that was published. Undefined if they have already. */
  settle(): Promise<void> | undefined {
    return this.#unseen
  }
}
