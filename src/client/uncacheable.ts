/** A reason to run a command without the cache. The message completes "not cached: …". */
export class Uncacheable extends Error {}

/** Nobody waits for the command any more. */
export class Interrupted extends Error {}

/** Such a reason that shows only once the command has run. */
export class NotStorable extends Uncacheable {}

/** A compiler's driver runs a script, such as one in the place of `as`, so it has to be observed. */
export class RunsScript extends Uncacheable {
  constructor() {
    super('the compiler runs a script')
  }
}

/** The executor cannot be reached or refuses our credentials, so the user should hear of it. */
export class ExecutorUnusable extends Error {}

/** The user should hear of it, since no run of the command is stored until that is mended. */
export class Unobservable extends Uncacheable {
  constructor(remedy: string | undefined, cause?: string) {
    const trusting = 'pass --cache-trust-declared to cache it by its declarations alone'
    super(
      `it cannot be observed${cause ? `, since ${cause}` : ''}: ${remedy ? `${remedy}, or ` : ''}${trusting}`,
    )
  }
}
