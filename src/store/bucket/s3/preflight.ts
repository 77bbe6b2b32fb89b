import { randomUUID } from 'node:crypto'
import { SetupError } from '../../../errors.js'
import { readObject } from '../object-store.js'
import type { Bucket } from './bucket.js'
import {
  saysItIsVersioned,
  TRIAL_BYTES,
  tryBatchDelete,
  tryConditions,
  tryCreating,
  tryListingUploads,
  tryTouching,
  Unfit,
} from './bucket-trial.js'
import { Multipart } from './multipart.js'
import { ifOffered, S3Failure } from './s3-failure.js'

/** Faults that no permission would mend, with what would. */
const ADVICE: [RegExp, string][] = [
  [/^NoSuchBucket$/, 'the bucket does not exist. Create it, or correct storage.s3.bucket'],
  [
    /^CredentialsProviderError$/,
    'no AWS credentials were found. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give the process a role',
  ],
  [/^(InvalidAccessKeyId|SignatureDoesNotMatch|ExpiredToken)$/, 'the credentials were refused'],
  [/Redirect|^AuthorizationHeaderMalformed$/, 'it is in another region. Correct storage.s3.region'],
  [
    /^(E[A-Z_]+|timeout)$/,
    'S3 cannot be reached. Check storage.s3.endpoint and storage.s3.force_path_style',
  ],
]

const KMS_ADVICE =
  "KMS refused. The credentials need kms:GenerateDataKey and kms:Decrypt on the bucket's key, which must be enabled"
const VERSIONED =
  'it keeps old versions, so eviction would free nothing. Use a bucket without versioning, or ' +
  'expire old versions by a lifecycle rule and set storage.s3.allow_versioning'

/**
 * Tries every kind of request on a trial object, which sets the bucket's dialect. It names each
 * permission that is missing.
 */
export async function checkBucket(bucket: Bucket): Promise<void> {
  const { allowsVersioning } = bucket.connection.options
  const unusable = (problem: string) =>
    new SetupError(`storage.s3: cannot use the bucket "${bucket.name}": ${problem}.`)
  /** Each permission with what S3 said. */
  const missing = new Map<string, string>()
  async function attempt<Result>(
    permission: string,
    request: () => Promise<Result>,
  ): Promise<Result | undefined> {
    try {
      return await request()
    } catch (error) {
      if (error instanceof Unfit) {
        await bucket.deleteOnce(trial).catch(() => {})
        throw unusable(error.message)
      }
      if (!(error instanceof S3Failure)) throw error
      const { fault, detail } = error
      const advice = ADVICE.find(([faults]) => faults.test(fault))?.[1]
      if (advice) throw unusable(`${advice}. ${error.message}`)
      if (/\bkms[:. ]|^kms/i.test(`${fault} ${detail}`))
        throw unusable(`${KMS_ADVICE}. S3 said ${detail}`)
      if (error.status !== 403) throw unusable(`${error.message}. S3 said ${detail}`)
      return void missing.set(permission, detail)
    }
  }

  const trial = bucket.names.trial(randomUUID())
  await attempt('s3:ListBucket', () => bucket.pages(trial).next())
  if (!allowsVersioning && (await saysItIsVersioned(bucket))) throw unusable(VERSIONED)
  const etag = await attempt('s3:PutObject', () => tryCreating(bucket, trial))
  await attempt('s3:GetObject', () => readObject(bucket, trial, TRIAL_BYTES))
  if (missing.size === 0) {
    await attempt('s3:PutObject', () => tryConditions(bucket, trial))
    await attempt('s3:PutObject', () => tryTouching(bucket, trial))
  }
  const upload =
    etag === undefined
      ? undefined
      : await attempt('s3:PutObject', () => Multipart.start(bucket, trial))
  await attempt('s3:ListBucketMultipartUploads', () =>
    tryListingUploads(bucket, trial).catch(ifOffered),
  )
  await attempt('s3:AbortMultipartUpload', async () => upload?.abort().catch(ifOffered))
  const isVersioned = await attempt('s3:DeleteObject', () => bucket.deleteOnce(trial))
  if (isVersioned && !allowsVersioning) throw unusable(VERSIONED)
  const reason = await attempt('s3:DeleteObject', () => tryBatchDelete(bucket, trial))
  if (reason) missing.set('s3:DeleteObject', JSON.stringify(reason))

  if (missing.size === 0) return
  const permissions = [...missing.keys()].join(', ')
  throw new SetupError(
    `storage.s3: the credentials lack ${permissions} for ${bucket.name}/${bucket.names.root}, or a ` +
      `policy denies it. S3 said ${[...new Set(missing.values())].join(' and ')}. ` +
      'docs/s3.md has the IAM policy, and the settings for a bucket that demands encryption.',
  )
}
