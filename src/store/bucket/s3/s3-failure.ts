import { BucketFailure } from '../driver/failure.js'

const THROTTLES = /^(SlowDown|TooManyRequests|Throttl|RequestLimitExceeded|KMS\.?Throttling)/
/** Of a server that had a bad moment, and of a clock that the SDK has now set. */
const PASSING_FAULTS = /^(InternalError|RequestTimeout|RequestTimeTooSkewed|IncompleteBody)$/

export class S3Failure extends BucketFailure {
  constructor(operation: string, cause: unknown) {
    const { $metadata } = cause as { $metadata?: { httpStatusCode?: number } }
    super(`S3 ${operation}`, cause, $metadata?.httpStatusCode)
  }

  get isMissingKey(): boolean {
    return this.status === 404 && this.fault !== 'NoSuchBucket'
  }

  /** With 409, it lost a race with another conditional write. */
  get isRefusedByCondition(): boolean {
    return this.status === 412 || this.status === 409
  }

  override get isThrottled(): boolean {
    return super.isThrottled || THROTTLES.test(this.fault)
  }

  override get isPassing(): boolean {
    return super.isPassing || this.status === 409 || PASSING_FAULTS.test(this.fault)
  }

  override get isUnsupported(): boolean {
    return super.isUnsupported || this.fault === 'NotImplemented'
  }
}

/** For `catch` on the calls that some servers lack, and that only save money. */
export function ifOffered(error: unknown): void {
  if (!(error instanceof S3Failure && error.isUnsupported)) throw error
}
