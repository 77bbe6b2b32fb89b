import { z } from 'zod'
import { orUndefined } from '../../../errors.js'
import { BucketFailure } from '../driver/failure.js'

const errorBody = z.object({
  error: z.object({
    message: z.string(),
    errors: z.array(z.object({ reason: z.string().optional() })).optional(),
  }),
})

/** An answer with an error's status. Its body is JSON, or for a download plain text. */
export class ErrorAnswer extends Error {
  readonly code: string

  constructor(
    readonly status: number,
    body: string,
  ) {
    const { error } = errorBody.safeParse(orUndefined(() => JSON.parse(body))).data ?? {}
    super(error?.message ?? body)
    // Only its words tell a missing bucket from a missing object.
    const isBucket = status === 404 && /bucket does not exist/i.test(this.message)
    this.code = isBucket ? 'noSuchBucket' : (error?.errors?.[0]?.reason ?? String(status))
  }
}

export class GcsFailure extends BucketFailure {
  constructor(operation: string, cause: unknown) {
    const { status = 0 } = cause as { status?: number }
    // A 404 from the server that issues tokens says nothing about an object.
    super(
      `GCS ${operation}`,
      cause,
      cause instanceof ErrorAnswer || status >= 500 ? status : undefined,
    )
  }

  get isMissingKey(): boolean {
    return this.status === 404 && this.fault !== 'noSuchBucket'
  }

  get isRefusedByCondition(): boolean {
    return this.status === 412
  }

  /** With 409, another request changed the object's metadata at the same time. */
  override get isPassing(): boolean {
    return super.isPassing || this.status === 409
  }
}
