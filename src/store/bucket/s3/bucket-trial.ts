/** The experiments by which the start learns a server's dialect, each on one trial object. */
import { randomBytes } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { GetBucketVersioningCommand } from '@aws-sdk/client-s3'
import { type Condition, type ObjectFacts, readObject } from '../object-store.js'
import { deleteMany } from './batch-delete.js'
import type { Bucket } from './bucket.js'
import { S3Failure } from './s3-failure.js'
import { touchObject } from './touch.js'
import { listUploads } from './upload-sweep.js'

/** The server works in a way that would break a promise of ours. */
export class Unfit extends Error {}

export const TRIAL_BYTES = 16
const WRONG_ETAG = '0'.repeat(32)
/** LastModified counts whole seconds. */
const SURELY_LATER_MS = 2100

const COPY_FORMS = [
  { onSource: true, onTarget: true },
  { onSource: true, onTarget: false },
].flatMap((form) => [false, true].map((quotesEtags) => ({ ...form, quotesEtags })))

/** A put that is sent twice knows its own success by the content, so no two may be alike. */
function newBody(): Buffer {
  return randomBytes(TRIAL_BYTES)
}

/** For `catch`: a server may say with a 400 that it does not know a header, or an ETag's form. */
function rejection(error: unknown): 'unsupported' | 'invalid' {
  if (error instanceof S3Failure && error.isUnsupported) return 'unsupported'
  if (error instanceof S3Failure && error.status === 400 && !/kms/i.test(error.fault))
    return 'invalid'
  throw error
}

async function factsOf(bucket: Bucket, trial: string): Promise<ObjectFacts> {
  const facts = await readObject(bucket, trial, TRIAL_BYTES)
  if (!facts) throw new Unfit('an object that was just written cannot be read')
  return facts
}

/** Wrong conditions must fail, and then a right one must succeed. */
export async function tryConditions(bucket: Bucket, trial: string): Promise<void> {
  const { dialect } = bucket
  const outcomeOf = (condition: Condition) =>
    bucket
      .put(trial, newBody(), condition)
      .then((etag) => (etag === undefined ? 'refused' : 'stored'), rejection)

  const outcomes: string[] = []
  for (const quotesEtags of [false, true]) {
    Object.assign(dialect, { hasConditions: true, quotesEtags })
    outcomes.push(await outcomeOf({ ifVersion: (await factsOf(bucket, trial)).version }))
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

/** The first write of the trial object, which must succeed on condition that there is none. */
export async function tryCreating(bucket: Bucket, trial: string): Promise<string> {
  const etag = await bucket.put(trial, newBody(), { ifAbsent: true }).catch((error) => {
    rejection(error)
    return bucket.put(trial, newBody())
  })
  if (etag === undefined) throw new Unfit('it refuses a write on condition that a new key is new')
  return etag
}

/** Finds the conditions that a copy can have, and proves that a copy renews LastModified. */
export async function tryTouching(bucket: Bucket, trial: string): Promise<void> {
  const { dialect } = bucket
  const listedMs = async () => (await bucket.pages(trial).next()).value?.objects[0]?.modifiedMs
  const touch = async (etag?: string) => {
    const facts = await factsOf(bucket, trial)
    const version = etag ?? facts.version
    return (await touchObject(bucket, trial, { ...facts, version }, false)) !== undefined
  }
  const [beforeMs, startedAt] = [await listedMs(), performance.now()]

  const forms = COPY_FORMS.filter(({ onTarget }) => dialect.hasConditions || !onTarget)
  // The form that a put takes is the likelier one.
  forms.sort(
    (a, b) =>
      Number(b.onTarget) - Number(a.onTarget) || (a.quotesEtags === dialect.quotesEtags ? -1 : 1),
  )
  let takesConditions = false
  for (const form of forms) {
    dialect.copy = form
    takesConditions = (await touch().catch(rejection)) === true
    if (takesConditions) break
  }
  if (!takesConditions) dialect.copy = { onSource: false, onTarget: false, quotesEtags: false }
  dialect.ignoresCopyConditions = await touch(WRONG_ETAG)

  for (let isLate = false; !((await listedMs()) > beforeMs); await touch()) {
    if (isLate)
      throw new Unfit(
        'a copy of an object onto itself does not move its LastModified, so eviction would take entries that are in use',
      )
    await setTimeout(200)
    isLate = performance.now() - startedAt > SURELY_LATER_MS
  }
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
    return (await deleteMany(bucket, [trial])).get(trial)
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
