import { inParallel } from '../../concurrency/semaphore.js'
import { isCacheError } from '../../errors.js'
import { isSelected, type Listed, type Selection } from '../entries.js'
import { unpackKey } from '../key.js'
import { infoOf, MAX_HEADER_BYTES } from '../record.js'
import { readHeader } from '../record-stream.js'
import { SALT } from './object-reader.js'
import { type ListedObject, MIN_HEAD_BYTES, type ObjectStore } from './object-store.js'

const PARALLEL_READS = 32
/** S3 and Azure refuse the signed requests of a replica whose clock is further from their own. */
const MAX_CLOCK_GAP_MS = 15 * 60_000

/** `Entries.list`. A listing has no writers or times of writing, so each header is read too. */
export async function* listBucket(
  bucket: ObjectStore,
  selection: Selection,
): AsyncGenerator<Listed[]> {
  const { names } = bucket
  const { kind, namespace, name, sinceMs = -Infinity, hashStart = '', sampleBytes = 0 } = selection
  const leaf = name === undefined ? '' : names.leaf(name)
  const prefix = names.folder(kind, namespace) + (namespace === undefined ? '' : leaf || hashStart)
  // An object's time is not before its writing, except that of a streamed one, which may be its start.
  const mayBeSelected = (object: ListedObject): boolean =>
    names.isEntry(object.name) &&
    object.name.endsWith(leaf) &&
    object.bytes >= Math.random() * sampleBytes &&
    (object.modifiedMs >= sinceMs - MAX_CLOCK_GAP_MS || object.bytes > MIN_HEAD_BYTES)

  for await (const { objects } of bucket.pages(prefix)) {
    const found = await inParallel(objects.filter(mayBeSelected), PARALLEL_READS, (object) =>
      entryIn(bucket, object.name),
    )
    yield found.flatMap((entry) => (entry && isSelected(entry.key, selection) ? entry : []))
  }
}

/** Undefined if the object has gone, or is so damaged that no read would serve it. */
export async function entryIn(bucket: ObjectStore, name: string) {
  const object = await bucket.get(name, MAX_HEADER_BYTES)
  if (!object) return undefined
  const { body, version, bytes: storedBytes } = object
  try {
    const header = await readHeader(body, SALT)
    await body.skip(MAX_HEADER_BYTES)
    const key = unpackKey(header.key)
    return bucket.names.entry(key) === name
      ? { key, info: infoOf(header), version, storedBytes }
      : undefined
  } catch (error) {
    if (isCacheError(error, 'corrupt')) return undefined
    throw error
  } finally {
    body.close()
  }
}
