import { createHasher, type Digest } from '../../../content/digest.js'
import { type Fields, message } from './wire.js'

/** By name: its number in the API. MD5 and SHA-1 are left out, since they have collisions. */
export const HASH_FUNCTIONS = { sha256: 1, blake3: 9, sha384: 5, sha512: 6 } as const
export type HashFunction = keyof typeof HASH_FUNCTIONS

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

export function encodeDigest({ hash, sizeBytes }: Digest): Buffer {
  return message({ 1: hash, 2: sizeBytes })
}

export function decodeDigest(fields: Fields): Digest {
  const digest = { hash: fields.text(1), sizeBytes: fields.number(2) }
  if (!/^[\da-f]{64,128}$/.test(digest.hash) || digest.sizeBytes < 0)
    throw new Error('it sent a digest that is none')
  return digest
}
