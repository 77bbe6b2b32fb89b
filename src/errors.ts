export type ErrorCode =
  | 'bad-request'
  | 'digest-mismatch'
  | 'unauthenticated'
  | 'forbidden'
  | 'not-found'
  | 'conflict'
  | 'removed'
  | 'too-large'
  | 'too-frequent'
  | 'bad-range'
  | 'unavailable'
  | 'no-room'
  | 'corrupt'

/** A request that cannot be served. The message is one line, and is safe to show to the client. */
export class CacheError extends Error {
  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options)
  }
}

/** Something that the operator can fix. Commands print the message alone, without a stack. */
export class SetupError extends Error {}

export function isCacheError(error: unknown, code: ErrorCode): error is CacheError {
  return error instanceof CacheError && error.code === code
}

/** The `code` of a system error, such as `ENOENT`. */
export function systemCode(error: unknown): unknown {
  return error instanceof Error && 'code' in error ? error.code : undefined
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

/** For work whose failure, whatever its cause, means that there is nothing. */
export function orUndefined<Result>(work: () => Result): Result | undefined {
  try {
    return work()
  } catch {
    return undefined
  }
}

/** For work on a file that may have gone. */
export function ifThere<Result>(work: () => Result): Result | undefined {
  try {
    return work()
  } catch (error) {
    if (systemCode(error) === 'ENOENT') return undefined
    throw error
  }
}

/** For `catch`, where a damaged entry counts as absent. */
export function undefinedIfCorrupt(error: unknown): undefined {
  if (!isCacheError(error, 'corrupt')) throw error
  return undefined
}

/** For `catch`, where there is another way. Only a bug is thrown on. */
export function undefinedIfCacheError(error: unknown): undefined {
  if (!(error instanceof CacheError)) throw error
  return undefined
}
