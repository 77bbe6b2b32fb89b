import { BucketFailure } from '../driver/failure.js'

export class AzureFailure extends BucketFailure {
  constructor(operation: string, cause: unknown) {
    const error = cause as { statusCode?: number; code?: string; details?: { errorCode?: string } }
    // The answer to a HEAD has its code in a header alone.
    if (error.details?.errorCode) error.code ??= error.details.errorCode
    super(`Azure ${operation}`, cause, error.statusCode)
  }

  get isMissingKey(): boolean {
    return this.fault === 'BlobNotFound'
  }

  /** A second create gets 409. Another 409 or 412, as for a lease, is a failure. */
  get isRefusedByCondition(): boolean {
    return this.fault === 'BlobAlreadyExists' || this.fault === 'ConditionNotMet'
  }
}
