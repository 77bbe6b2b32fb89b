import { inParallel } from '../../concurrency/semaphore.js'
import { isCacheError } from '../../errors.js'
import { isSelected, type Listed, type Selection } from '../entries.js'
import { unpackKey } from '../key.js'
import { infoOf, MAX_HEADER_BYTES } from '../record.js'
import { readHeader } from '../record-stream.js'
import type { Bucket, ListedObject } from './s3/bucket.js'
import { MIN_PART_BYTES, SALT } from './s3/upload.js'
import { S3Failure } from './s3/s3-failure.js'

const PARALLEL_READS = 32
/** S3 refuses the requests of a replica whose clock is further from its own. */
const MAX_CLOCK_GAP_MS = 15 * 60_000

/** `Store.list`. A listing has no writers or times of writing, so each header is read too. */
export async function* listBucket(bucket: Bucket, selection: Selection): AsyncGenerator<Listed[]> {
  const { names } = bucket
  const { kind, namespace, name, sinceMs = -Infinity } = selection
  const leaf = name === undefined ? '' : names.leaf(name)
  const prefix = names.folder(kind, namespace) + (namespace === undefined ? '' : leaf)
  // An object's time is not before its writing, except that of several parts, which is its start.
  const mayBeSelected = (object: ListedObject): boolean =>
    names.isEntry(object.name) &&
    object.name.endsWith(leaf) &&
    (object.modifiedMs >= sinceMs - MAX_CLOCK_GAP_MS || object.bytes > MIN_PART_BYTES)

  for await (const page of bucket.pages(prefix)) {
    const found = await inParallel(page.filter(mayBeSelected), PARALLEL_READS, (object) =>
      entryIn(bucket, object.name),
    )
    yield found.flatMap((entry) => (entry && isSelected(entry.key, selection) ? entry : []))
  }
}

/** Undefined if the object has gone, or is so damaged that no read would serve it. */
export async function entryIn(
  bucket: Bucket,
  name: string,
): Promise<(Listed & { etag: string }) | undefined> {
  let object: Awaited<ReturnType<Bucket['get']>>
  try {
    object = await bucket.get(name, MAX_HEADER_BYTES)
    if (!object) return undefined
    const header = await readHeader(object.body, SALT)
    await object.body.skip(MAX_HEADER_BYTES)
    const key = unpackKey(header.key)
    return bucket.names.entry(key) === name
      ? { key, info: infoOf(header), etag: object.etag }
      : undefined
  } catch (error) {
    const isEmptyObject = error instanceof S3Failure && error.status === 416
    if (isEmptyObject || isCacheError(error, 'corrupt')) return undefined
    throw error
  } finally {
    object?.body.close()
  }
}
