/** Chunks that all readers together may have open beyond their own one. It bounds their memory. */
const SHARED_AHEAD = 24
const MAX_AHEAD = 6

/** One of several streams that follow each other. */
export interface Part<Item> {
  items: AsyncGenerator<Item>
  close(): void
}

interface Started<Item> extends Part<Item> {
  first: IteratorResult<Item>
}

/** Joins streams, and starts the next few early: opening one may take a trip to a bucket. */
export class LookAhead {
  #readers = 0
  #free = SHARED_AHEAD

  /** The items of the parts from `from` up to, and without, `to`. */
  async *joined<Item>(
    from: number,
    to: number,
    open: (at: number) => Promise<Part<Item>>,
  ): AsyncGenerator<Item> {
    const ahead: Promise<Started<Item>>[] = []
    this.#readers++
    try {
      for (let at = from; at < to; at++) {
        if (ahead.length > 0) this.#free++
        const current = ahead.shift() ?? start(open(at))
        const share = Math.min(MAX_AHEAD, Math.ceil(SHARED_AHEAD / this.#readers), to - at - 1)
        for (; ahead.length < share && this.#free > 0; this.#free--)
          ahead.push(start(open(at + 1 + ahead.length)))
        const part = await current
        try {
          if (!part.first.done) yield part.first.value
          yield* part.items
        } finally {
          await end(part)
        }
      }
    } finally {
      this.#readers--
      for (const unused of ahead) {
        unused
          .then(end)
          .catch(() => {})
          .finally(() => this.#free++)
      }
    }
  }
}

function start<Item>(opening: Promise<Part<Item>>): Promise<Started<Item>> {
  const started = opening.then(async (part) => {
    try {
      return { ...part, first: await part.items.next() }
    } catch (error) {
      part.close()
      throw error
    }
  })
  started.catch(() => {}) // It is awaited in its turn, unless the reader leaves before that.
  return started
}

async function end({ items, close }: Part<unknown>): Promise<void> {
  await items.return(undefined).finally(close)
}
