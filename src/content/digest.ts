import { createHash, hash as hashOnce } from 'node:crypto'
import { asHasher, blake3Of, createBlake3, type Hasher } from './blake3.js'

export const DIGEST_FUNCTIONS = ['blake3', 'sha256'] as const
export type DigestFunction = (typeof DIGEST_FUNCTIONS)[number]

/** Names a blob by the hash and length of its uncompressed bytes. */
export interface Digest {
  hash: string
  sizeBytes: number
}

const EMPTY_BLAKE3 = 'af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262'
const EMPTY_SHA256 = 'e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855'

export function isEmptyHash(hash: string): boolean {
  return hash === EMPTY_SHA256 || hash === EMPTY_BLAKE3
}

const HASH_BYTES = 32
/** By character code: a lower-case hex digit's value, or -1. */
const HEX_VALUES = Int8Array.from({ length: 256 }, (_, code) =>
  '0123456789abcdef'.indexOf(String.fromCharCode(code)),
)
const unusedBytes = new Uint8Array(HASH_BYTES)

export function isHash(text: string): boolean {
  return writeHash(text, unusedBytes, 0)
}

/**
 * Writes the 32 bytes of a hash, and returns whether the text is one. It does not branch on the
 * digits, which are random: a regular expression takes five times as long.
 */
export function writeHash(text: string, target: Uint8Array, start: number): boolean {
  if (text.length !== 2 * HASH_BYTES) return false
  let faults = 0
  for (let at = 0; at < HASH_BYTES; at++) {
    const first = text.charCodeAt(2 * at)
    const second = text.charCodeAt(2 * at + 1)
    const byte = ((HEX_VALUES[first & 255] as number) << 4) | (HEX_VALUES[second & 255] as number)
    faults |= first | second | byte
    target[start + at] = byte
  }
  return faults >> 8 === 0
}

export function createHasher(digestFunction: DigestFunction): Hasher {
  return digestFunction === 'blake3' ? createBlake3() : asHasher(createHash('sha256'))
}

export function hashOf(digestFunction: DigestFunction, bytes: Uint8Array): string {
  return digestFunction === 'sha256' ? hashOnce('sha256', bytes) : blake3Of(bytes)
}
