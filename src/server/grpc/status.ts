import { status } from '@grpc/grpc-js'
import { CacheError, type ErrorCode } from '../../errors.js'

const CODES: Record<ErrorCode, status> = {
  'bad-request': status.INVALID_ARGUMENT,
  'digest-mismatch': status.INVALID_ARGUMENT,
  // Not RESOURCE_EXHAUSTED, which clients retry.
  'too-large': status.INVALID_ARGUMENT,
  'too-frequent': status.RESOURCE_EXHAUSTED,
  unauthenticated: status.UNAUTHENTICATED,
  forbidden: status.PERMISSION_DENIED,
  'not-found': status.NOT_FOUND,
  conflict: status.ALREADY_EXISTS,
  'bad-range': status.OUT_OF_RANGE,
  corrupt: status.DATA_LOSS,
  unavailable: status.UNAVAILABLE,
  'no-room': status.RESOURCE_EXHAUSTED,
}

/** The one place where an error becomes a gRPC status. An unexpected error's text is hidden. */
export function statusOf(error: unknown): { code: status; message: string } {
  if (error instanceof CacheError) return { code: CODES[error.code], message: error.message }
  return { code: status.INTERNAL, message: 'internal error: see the log' }
}

export function invalid(message: string): CacheError {
  return new CacheError('bad-request', message)
}

export function notFound(): CacheError {
  return new CacheError('not-found', 'not in the cache')
}
