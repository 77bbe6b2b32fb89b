/** The values in the Remote Execution API's messages, as we use them. */
import { CacheError } from '../errors.js'
import { DigestFunction } from '../proto/generated/remote-execution.js'
import type { Duration, Timestamp } from '../proto/generated/well-known.js'
import { type Digest, isHash } from './digest.js'

/** MD5 and SHA-1 are left out, since they have collisions. */
export const DIGEST_FUNCTION_NUMBERS = {
  sha256: DigestFunction.SHA256,
  blake3: DigestFunction.BLAKE3,
  sha384: DigestFunction.SHA384,
  sha512: DigestFunction.SHA512,
}

/** A digest that a client has sent. */
export function checkedDigest(message: Digest | undefined): Digest {
  if (!message) throw new CacheError('bad-request', 'a digest is missing')
  const { hash, sizeBytes } = message
  if (!isHash(hash)) throw new CacheError('bad-request', 'a hash must be 64 lower-case hex digits')
  if (sizeBytes < 0 || !Number.isSafeInteger(sizeBytes)) {
    throw new CacheError('bad-request', "a digest's size is out of range")
  }
  return { hash, sizeBytes }
}

export function msOf({ seconds, nanos }: Timestamp | Duration): number {
  return seconds * 1000 + nanos / 1e6
}
