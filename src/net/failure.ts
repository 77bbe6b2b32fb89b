import { messageOf, systemCode } from '../errors.js'

/** Only a `passing` failure is worth another attempt at once. A `silent` one has used up its time. */
export type FailureKind = 'passing' | 'silent' | 'lasting'

/**
 * A request got no answer, or only a part. The message holds no secret. It has no `code`, by which
 * a store would take it for a fault of its disk.
 */
export class NetFailure extends Error {
  constructor(
    readonly kind: FailureKind,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options)
  }
}

/** Nothing of the request was sent. */
export class NoConnection extends NetFailure {}

/** The server answered, but not with what was asked for. */
export class Refusal extends Error {
  /** How long the server asks to be left alone. */
  readonly retryAfterMs: number | undefined

  constructor(
    readonly status: number,
    message: string,
    headers: { 'retry-after'?: string; date?: string } = {},
  ) {
    super(message)
    const { 'retry-after': after = '', date = '' } = headers
    const nowMs = Date.parse(date) || Date.now()
    const ms = /^\d+(\.\d+)?$/.test(after) ? Number(after) * 1000 : Date.parse(after) - nowMs
    this.retryAfterMs = ms > 0 ? ms : undefined
  }
}

export function isPassingStatus(status: number): boolean {
  return status === 408 || status === 429 || (status >= 500 && status !== 501 && status !== 505)
}

/** Whether the same request may well succeed in a moment. */
export function isPassing(error: unknown): boolean {
  if (error instanceof Refusal) return isPassingStatus(error.status)
  return error instanceof NetFailure && error.kind === 'passing'
}

const PASSING_CODES = /^E(CONN\w+|PIPE|TIMEDOUT|(HOST|NET)(UNREACH|DOWN)|AI_AGAIN|ADDRNOTAVAIL)$/

export function kindOf(error: unknown): FailureKind {
  if (error instanceof NetFailure) return error.kind
  return PASSING_CODES.test(String(systemCode(error))) ? 'passing' : 'lasting'
}

/** One line. A failure at each of a host's addresses has only a code. */
export function causeOf(error: unknown): string {
  return messageOf(error).replace(/\s+/g, ' ').trim() || String(systemCode(error))
}

export function silence(ms: number): NetFailure {
  return new NetFailure('silent', `it sent nothing for ${ms / 1000} s`)
}
