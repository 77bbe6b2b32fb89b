import { CacheError, messageOf, systemCode } from '../../../errors.js'

/** Of the network. */
const PASSING_FAULTS = /^(E[A-Z_]+|timeout)$/

/** A request that failed. The client is told only its operation and the service's name for the fault. */
export abstract class BucketFailure extends CacheError {
  /** Such as `AccessDenied`, `ECONNREFUSED` or `timeout`. */
  readonly fault: string

  constructor(
    request: string,
    cause: unknown,
    readonly status: number | undefined,
  ) {
    const { name = 'Error' } = cause as { name?: string }
    const isTimeout = name === 'AbortError' || name === 'TimeoutError'
    const code = systemCode(cause)
    const fault = typeof code === 'string' ? code : isTimeout ? 'timeout' : name
    super('unavailable', `${request} failed (${fault.replace(/\W/g, '').slice(0, 60)})`, { cause })
    this.fault = fault
  }

  /** A missing bucket is a failure, and never a miss. */
  abstract get isMissingKey(): boolean

  /** Its condition did not hold. */
  abstract get isRefusedByCondition(): boolean

  get isThrottled(): boolean {
    return this.status === 429 || this.status === 503
  }

  get isUnreachable(): boolean {
    return PASSING_FAULTS.test(this.fault)
  }

  /** The same request may well succeed. That includes a reply that was cut after its status. */
  get isPassing(): boolean {
    const { status = 0 } = this
    const hasPassingStatus =
      status === 200 || status === 408 || (status >= 500 && !this.isUnsupported)
    return this.isThrottled || hasPassingStatus || this.isUnreachable
  }

  /** The server lacks this request, or one of its headers. */
  get isUnsupported(): boolean {
    return this.status === 405 || this.status === 501
  }

  /** What the service itself said, for the operator alone. */
  get detail(): string {
    return JSON.stringify(messageOf(this.cause).slice(0, 600))
  }
}

/** For `catch`: a missing key gives undefined. */
export function undefinedIfMissing(error: unknown): undefined {
  if (error instanceof BucketFailure && error.isMissingKey) return undefined
  throw error
}

/** For `catch` on a conditional request: a condition that did not hold gives undefined. */
export function undefinedIfRefused(error: unknown): undefined {
  if (error instanceof BucketFailure && error.isRefusedByCondition) return undefined
  return undefinedIfMissing(error)
}
