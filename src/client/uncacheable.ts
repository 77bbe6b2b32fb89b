/** A reason to run a command without the cache. The message completes "not cached: …". */
export class Uncacheable extends Error {}

/** Nobody waits for the command any more. */
export class Interrupted extends Error {}

/** Such a reason that shows only once the command has run. */
export class NotStorable extends Uncacheable {}

/** The executor cannot be reached or refuses our credentials, so the user should hear of it. */
export class ExecutorUnusable extends Error {}
