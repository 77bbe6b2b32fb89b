import { CacheError, type ErrorCode } from '../../errors.js'
import type { Code } from '../../proto/generated/rpc.js'

export type StatusName = keyof typeof Code

export interface Status {
  name: StatusName
  message: string
}

export const OK: Status = { name: 'OK', message: '' }

const NAMES: Record<ErrorCode, StatusName> = {
  'bad-request': 'INVALID_ARGUMENT',
  'digest-mismatch': 'INVALID_ARGUMENT',
  // Not RESOURCE_EXHAUSTED, which clients retry.
  'too-large': 'INVALID_ARGUMENT',
  'too-frequent': 'RESOURCE_EXHAUSTED',
  unauthenticated: 'UNAUTHENTICATED',
  forbidden: 'PERMISSION_DENIED',
  'not-found': 'NOT_FOUND',
  conflict: 'ALREADY_EXISTS',
  removed: 'NOT_FOUND',
  'bad-range': 'OUT_OF_RANGE',
  corrupt: 'DATA_LOSS',
  unavailable: 'UNAVAILABLE',
  'no-room': 'RESOURCE_EXHAUSTED',
}

/** A failure for which gRPC itself prescribes the status. */
export class CallError extends CacheError {
  constructor(
    readonly status: StatusName,
    message: string,
    /** What the log and the metrics take it for. */
    code: ErrorCode = status === 'UNAVAILABLE' ? 'unavailable' : 'bad-request',
  ) {
    super(code, message)
  }
}

/** The one place where an error becomes a gRPC status. An unexpected error's text is hidden. */
export function statusOf(error: unknown): Status {
  if (!(error instanceof CacheError)) {
    return { name: 'INTERNAL', message: 'internal error: see the log' }
  }
  const name = error instanceof CallError ? error.status : NAMES[error.code]
  return { name, message: error.message }
}

export function invalid(message: string): CacheError {
  return new CacheError('bad-request', message)
}

/** One for all misses, since taking a stack trace costs more than the lookup. */
export const NOT_FOUND = new CacheError('not-found', 'not in the cache')
