import type { BucketFailure } from '../driver/failure.js'
import { TRIAL_BYTES, Trial } from '../driver/trial.js'
import { readObject } from '../object-store.js'
import type { Bucket } from './bucket.js'
import {
  saysItIsVersioned,
  tryBatchDelete,
  tryConditions,
  tryCreating,
  tryListingUploads,
  tryTouching,
} from './bucket-trial.js'
import { Multipart } from './multipart.js'
import { ifOffered } from './s3-failure.js'

const ADVICE: [RegExp, string][] = [
  [/^NoSuchBucket$/, 'the bucket does not exist. Create it, or correct storage.s3.bucket'],
  [
    /^CredentialsProviderError$/,
    'no AWS credentials were found. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give the process a role',
  ],
  [/^(InvalidAccessKeyId|SignatureDoesNotMatch|ExpiredToken)$/, 'the credentials were refused'],
  [/Redirect|^AuthorizationHeaderMalformed$/, 'it is in another region. Correct storage.s3.region'],
]

const UNREACHABLE =
  'S3 cannot be reached. Check storage.s3.endpoint and storage.s3.force_path_style'
const KMS_ADVICE =
  "KMS refused. The credentials need kms:GenerateDataKey and kms:Decrypt on the bucket's key, which must be enabled"
const VERSIONED =
  'it keeps old versions, so eviction would free nothing. Use a bucket without versioning, or ' +
  'expire old versions by a lifecycle rule and set storage.s3.allow_versioning'

function advice({ fault, detail, message, isUnreachable }: BucketFailure): string | undefined {
  const known = isUnreachable ? UNREACHABLE : ADVICE.find(([faults]) => faults.test(fault))?.[1]
  if (known) return `${known}. ${message}`
  return /\bkms[:. ]|^kms/i.test(`${fault} ${detail}`)
    ? `${KMS_ADVICE}. S3 said ${detail}`
    : undefined
}

/** The trial on S3, which also sets the bucket's dialect. */
export async function checkBucket(bucket: Bucket): Promise<void> {
  const { allowsVersioning } = bucket.connection.options
  const trial = new Trial(bucket, {
    table: 'storage.s3',
    noun: 'bucket',
    bucket: bucket.name,
    permissionsHint:
      'docs/s3.md has the IAM policy, and the settings for a bucket that demands encryption',
    advice,
  })
  const { name } = trial
  await trial.attempt('s3:ListBucket', () => bucket.pages(name).next())
  if (!allowsVersioning && (await saysItIsVersioned(bucket))) throw trial.unusable(VERSIONED)
  const etag = await trial.attempt('s3:PutObject', () => tryCreating(bucket, trial))
  await trial.attempt('s3:GetObject', () => readObject(bucket, name, TRIAL_BYTES))
  if (trial.missing.size === 0) {
    await trial.attempt('s3:PutObject', () => tryConditions(bucket, trial))
    await trial.attempt('s3:PutObject', () => tryTouching(bucket, trial))
  }
  const upload =
    etag === undefined
      ? undefined
      : await trial.attempt('s3:PutObject', () => Multipart.start(bucket, name))
  await trial.attempt('s3:ListBucketMultipartUploads', () =>
    tryListingUploads(bucket, name).catch(ifOffered),
  )
  await trial.attempt('s3:AbortMultipartUpload', async () => upload?.drop().catch(ifOffered))
  const isVersioned = await trial.attempt('s3:DeleteObject', () => bucket.deleteOnce(name))
  if (isVersioned && !allowsVersioning) throw trial.unusable(VERSIONED)
  const reason = await trial.attempt('s3:DeleteObject', () => tryBatchDelete(bucket, name))
  if (reason) trial.missing.set('s3:DeleteObject', JSON.stringify(reason))
  trial.conclude()
}
