import { DOCUMENT_BYTES, type DocumentAccess } from '../documents.js'
import type { BucketReader } from './bucket-reader.js'
import { ifStill, readObject } from './object-store.js'

/** A document of all replicas. Conditional writes keep them from undoing each other's. */
export function bucketDocument({ bucket, shared }: BucketReader, leaf: string): DocumentAccess {
  const name = bucket.names.root + leaf
  return {
    async read() {
      shared.checkUp()
      const object = await readObject(bucket, name, DOCUMENT_BYTES['history.json.gz'](Infinity))
      return object && { bytes: object.content, revision: object.version }
    },
    write: (bytes, revision) => bucket.put(name, bytes, ifStill(revision)),
  }
}
