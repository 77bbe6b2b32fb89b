import { createHasher, type Digest } from '../../../content/digest.js'
import type { DIGEST_FUNCTION_NUMBERS } from '../../../content/reapi.js'

export type HashFunction = keyof typeof DIGEST_FUNCTION_NUMBERS

/** Something to upload. */
export interface Blob extends Digest {
  /** Its bytes, or the file that has them. */
  source: Buffer | string
}

export function blobOf(bytes: Buffer, hashFunction: HashFunction): Blob {
  const hasher = createHasher(hashFunction)
  hasher.update(bytes)
  return { hash: hasher.finish(), sizeBytes: bytes.length, source: bytes }
}

export function receivedDigest(digest: Digest | undefined): Digest {
  if (!digest || !/^[\da-f]{64,128}$/.test(digest.hash) || digest.sizeBytes < 0)
    throw new Error('it sent a digest that is none')
  return digest
}
