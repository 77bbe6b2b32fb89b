/** A stream as a function that the other end of a channel can call. It gives undefined at the end. */
export type Pull<Item> = () => Promise<Item | undefined>

/** An item has been sent, and goes to `release`, when the next is asked for. */
export function pullOf<Item>(
  items: AsyncIterable<Item> | Item[],
  release?: (item: Item) => void,
): { pull: Pull<Item>; end(): void } {
  const iterator = (async function* () {
    for await (const item of items) {
      yield item
      release?.(item)
    }
  })()
  return {
    pull: async () => (await iterator.next()).value ?? undefined,
    // Not awaited, since it queues behind an item that may be long in coming.
    end: () => void iterator.return().catch(() => {}),
  }
}

/** Asks for each item while the one before is in use. */
export async function* pulled<Item>(pull: Pull<Item>): AsyncGenerator<Item> {
  for (let item = await pull(); item; ) {
    const next = pull()
    next.catch(() => {}) // It is awaited below, unless the stream ends before that.
    yield item
    item = await next
  }
}

/**
 * Makes a call that may lend something to `use`, which then lasts until `end`. A call that lends
 * nothing gives its result.
 */
export function borrowFrom<Loan extends unknown[], Result>(
  call: (use: (...loan: Loan) => Promise<void>) => Promise<Result>,
): Promise<{ loan: Loan; end(): void } | { result: Result }> {
  return new Promise((resolve, reject) => {
    const use = (...loan: Loan) => new Promise<void>((end) => resolve({ loan, end }))
    call(use).then((result) => resolve({ result }), reject)
  })
}
