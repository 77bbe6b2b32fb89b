import { Fields } from './wire.js'

const CODES = [
  'OK',
  'CANCELLED',
  'UNKNOWN',
  'INVALID_ARGUMENT',
  'DEADLINE_EXCEEDED',
  'NOT_FOUND',
  'ALREADY_EXISTS',
  'PERMISSION_DENIED',
  'RESOURCE_EXHAUSTED',
  'FAILED_PRECONDITION',
  'ABORTED',
  'OUT_OF_RANGE',
  'UNIMPLEMENTED',
  'INTERNAL',
  'UNAVAILABLE',
  'DATA_LOSS',
  'UNAUTHENTICATED',
] as const

export type RpcCode = (typeof CODES)[number]

/** What an executor has answered, or why it has not. */
export class RpcError extends Error {
  constructor(
    readonly code: RpcCode,
    detail: string,
    /** The `google.rpc.Status` that came with it. */
    readonly status: Fields = new Fields(Buffer.alloc(0)),
  ) {
    super(detail ? `${code}: ${detail.slice(0, 300)}` : code)
  }
}

/** No connection came about, so asking again at once is no use. */
export class Unreachable extends RpcError {}

export function codeOf(number: number): RpcCode {
  return CODES[number] ?? 'UNKNOWN'
}

export function hasCode(error: unknown, ...codes: RpcCode[]): error is RpcError {
  return error instanceof RpcError && codes.includes(error.code)
}

/** Throws unless a `google.rpc.Status` says OK. */
export function checkStatus(status: Fields): void {
  if (status.number(1) !== 0) throw new RpcError(codeOf(status.number(1)), status.text(2), status)
}
