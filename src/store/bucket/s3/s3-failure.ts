import { CacheError, messageOf, systemCode } from '../../../errors.js'

const THROTTLES = /^(SlowDown|TooManyRequests|Throttl|RequestLimitExceeded|KMS\.?Throttling)/
/** Of the network, of a server that had a bad moment, and of a clock that the SDK has now set. */
const PASSING_FAULTS =
  /^(E[A-Z_]+|timeout|InternalError|RequestTimeout|RequestTimeTooSkewed|IncompleteBody)$/

/**
 * A request to S3 that failed. The client is told only its operation and S3's name for the fault.
 */
export class S3Failure extends CacheError {
  readonly status: number | undefined
  /** Such as `AccessDenied`, `ECONNREFUSED` or `timeout`. */
  readonly fault: string

  constructor(operation: string, cause: unknown) {
    const { name = 'Error', $metadata } = cause as {
      name?: string
      $metadata?: { httpStatusCode?: number }
    }
    const isTimeout = name === 'AbortError' || name === 'TimeoutError'
    const code = systemCode(cause)
    const fault = typeof code === 'string' ? code : isTimeout ? 'timeout' : name
    super('unavailable', `S3 ${operation} failed (${fault.replace(/\W/g, '').slice(0, 60)})`, {
      cause,
    })
    this.status = $metadata?.httpStatusCode
    this.fault = fault
  }

  /** A missing bucket is a failure, and never a miss. */
  get isMissingKey(): boolean {
    return this.status === 404 && this.fault !== 'NoSuchBucket'
  }

  get isThrottled(): boolean {
    return this.status === 429 || this.status === 503 || THROTTLES.test(this.fault)
  }

  /** That includes a reply that was cut after its status. */
  get isPassing(): boolean {
    const { status = 0 } = this
    const hasPassingStatus =
      [200, 408, 409].includes(status) || (status >= 500 && !this.isUnsupported)
    return this.isThrottled || hasPassingStatus || PASSING_FAULTS.test(this.fault)
  }

  /** The server lacks this request, or one of its headers. */
  get isUnsupported(): boolean {
    return this.status === 405 || this.status === 501 || this.fault === 'NotImplemented'
  }

  /** What S3 itself said, for the operator alone. */
  get detail(): string {
    return JSON.stringify(messageOf(this.cause).slice(0, 600))
  }

  /** Its condition did not hold, or it lost a race with another conditional write. */
  get isRefusedByCondition(): boolean {
    return this.status === 412 || this.status === 409
  }
}

/** For `catch`: a missing key gives undefined. */
export function undefinedIfMissing(error: unknown): undefined {
  if (error instanceof S3Failure && error.isMissingKey) return undefined
  throw error
}

/** For `catch` on the calls that some servers lack, and that only save money. */
export function ifOffered(error: unknown): void {
  if (!(error instanceof S3Failure && error.isUnsupported)) throw error
}

/** For `catch` on a conditional request: a condition that did not hold gives undefined. */
export function undefinedIfRefused(error: unknown): undefined {
  if (error instanceof S3Failure && error.isRefusedByCondition) return undefined
  return undefinedIfMissing(error)
}
