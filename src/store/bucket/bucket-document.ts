import { DOCUMENT_BYTES, type StoredDocument } from '../documents.js'
import type { BucketReader } from './bucket-reader.js'
import { ifStill, readObject } from './object-store.js'

/** A document of all replicas. Conditional writes keep them from undoing each other's. */
export function bucketDocument(
  reader: BucketReader,
  leaf: string,
  maxBytes: number,
): StoredDocument {
  const { bucket, shared } = reader
  const name = bucket.names.root + leaf
  return {
    isShared: true,
    maxBytes,
    async read() {
      shared.checkUp()
      const object = await readObject(bucket, name, DOCUMENT_BYTES['history.json.gz'](Infinity))
      return object && { bytes: object.content, revision: object.version }
    },
    write: (bytes, revision) => bucket.put(name, bytes, ifStill(revision)),
  }
}
