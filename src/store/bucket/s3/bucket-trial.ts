/** The experiments by which the start learns a server's dialect, each on one trial object. */
import { GetBucketVersioningCommand } from '@aws-sdk/client-s3'
import { newBody, type Trial, Unfit } from '../driver/trial.js'
import type { Condition } from '../object-store.js'
import type { Bucket } from './bucket.js'
import { S3Failure } from './s3-failure.js'
import { touchObject } from './touch.js'
import { listUploads } from './upload-sweep.js'

const WRONG_ETAG = '0'.repeat(32)

const COPY_FORMS = [
  { onSource: true, onTarget: true },
  { onSource: true, onTarget: false },
].flatMap((form) => [false, true].map((quotesEtags) => ({ ...form, quotesEtags })))

/** For `catch`: a server may say with a 400 that it does not know a header, or an ETag's form. */
function rejection(error: unknown): 'unsupported' | 'invalid' {
  if (error instanceof S3Failure && error.isUnsupported) return 'unsupported'
  if (error instanceof S3Failure && error.status === 400 && !/kms/i.test(error.fault))
    return 'invalid'
  throw error
}

/** Wrong conditions must fail, and then a right one must succeed. */
export async function tryConditions(bucket: Bucket, trial: Trial): Promise<void> {
  const { dialect } = bucket
  const outcomeOf = (condition: Condition) =>
    bucket
      .put(trial.name, newBody(), condition)
      .then((etag) => (etag === undefined ? 'refused' : 'stored'), rejection)

  const outcomes: string[] = []
  for (const quotesEtags of [false, true]) {
    Object.assign(dialect, { hasConditions: true, quotesEtags })
    outcomes.push(await outcomeOf({ ifVersion: (await trial.facts()).version }))
    if (outcomes.at(-1) === 'stored') break
  }
  if (outcomes.at(-1) === 'refused' && outcomes[0] !== 'unsupported') {
    throw new Unfit('it refuses a write on condition of the right ETag, quoted or not')
  }
  dialect.hasConditions =
    outcomes.at(-1) === 'stored' &&
    (await outcomeOf({ ifVersion: WRONG_ETAG })) === 'refused' &&
    (await outcomeOf({ ifAbsent: true })) === 'refused'
}

/** A server may not know the condition of the first write. */
export function tryCreating(bucket: Bucket, trial: Trial): Promise<string | undefined> {
  return trial.create().catch((error) => {
    rejection(error)
    return bucket.put(trial.name, newBody())
  })
}

/** Finds the conditions that a copy can have, and proves that a copy renews LastModified. */
export function tryTouching(bucket: Bucket, trial: Trial): Promise<void> {
  const { dialect } = bucket
  const touch = async (etag?: string) => {
    const facts = await trial.facts()
    const version = etag ?? facts.version
    return (await touchObject(bucket, trial.name, { ...facts, version }, false)) !== undefined
  }
  const forms = COPY_FORMS.filter(({ onTarget }) => dialect.hasConditions || !onTarget)
  // The form that a put takes is the likelier one.
  forms.sort(
    (a, b) =>
      Number(b.onTarget) - Number(a.onTarget) || (a.quotesEtags === dialect.quotesEtags ? -1 : 1),
  )
  async function findForm(): Promise<void> {
    let takesConditions = false
    for (const form of forms) {
      dialect.copy = form
      takesConditions = (await touch().catch(rejection)) === true
      if (takesConditions) break
    }
    if (!takesConditions) dialect.copy = { onSource: false, onTarget: false, quotesEtags: false }
    dialect.ignoresCopyConditions = await touch(WRONG_ETAG)
  }
  const fault = 'a copy of an object onto itself does not move its LastModified'
  return trial.proveTouch(fault, touch, findForm)
}

/** With an upload to the trial object under way. */
export async function tryListingUploads(bucket: Bucket, trial: string): Promise<void> {
  let isListed = false
  for await (const { Key } of listUploads(bucket, trial.slice(0, -8))) {
    isListed ||= Key === trial
  }
  bucket.dialect.listsUploadsByPrefix = isListed
}

/** Resolves to the reason why the object was kept, if it was. */
export async function tryBatchDelete(bucket: Bucket, trial: string): Promise<string | undefined> {
  try {
    return (await bucket.deleteManyOnce([trial])).get(trial)
  } catch (error) {
    rejection(error)
    bucket.dialect.hasBatchDelete = false
    return undefined
  }
}

/** It needs a permission that we do not ask for. Without that, a delete's answer shows it. */
export async function saysItIsVersioned({ connection, name }: Bucket): Promise<boolean> {
  const command = new GetBucketVersioningCommand({ Bucket: name })
  const answer = await connection.send(command, { maxAttempts: 2 }).catch(() => undefined)
  return answer?.Status === 'Enabled'
}
