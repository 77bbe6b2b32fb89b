/**
 * Gives a function that resolves as a run of `task` does which began after the call. One run is
 * under way at a time, and all who call meanwhile share the next.
 */
export function coalesced<Result>(task: () => Promise<Result>): () => Promise<Result> {
  let last: Promise<unknown> = Promise.resolve()
  let next: Promise<Result> | undefined
  return () => {
    next ??= last.then(() => {
      next = undefined
      return task()
    })
    last = next.catch(() => {})
    return next
  }
}
