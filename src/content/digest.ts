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

export const HASH_BYTES = 32
/** By character code: a lower-case hex digit's value, or -1. */
const HEX_VALUES = Int8Array.from({ length: 256 }, (_, code) =>
  '0123456789abcdef'.indexOf(String.fromCharCode(code)),
)
const encoder = new TextEncoder()
const digits = Buffer.alloc(2 * HASH_BYTES)

export function isHash(text: string): boolean {
  return writeHash(text, digits, 0)
}

/** Writes the bytes of a hash, and returns whether the text is one. */
export function writeHash(text: string, target: Buffer, start: number): boolean {
  const fits =
    text.length === digits.length && encoder.encodeInto(text, digits).read === text.length
  return fits && readHex(digits, 0, target, start)
}

/**
 * `writeHash` for digits in a buffer. It does not branch on them, since they are random: a regular
 * expression takes several times as long.
 */
export function readHex(source: Buffer, from: number, target: Buffer, start: number): boolean {
  const values = HEX_VALUES
  let faults = 0
  for (let to = start, at = from; to < start + HASH_BYTES; to++, at += 2) {
    const high = values[source[at] as number] as number
    const byte = (high << 4) | (values[source[at + 1] as number] as number)
    faults |= byte
    target[to] = byte
  }
  return faults >= 0
}

export function createHasher(name: DigestFunction | 'sha1' | 'sha384' | 'sha512'): Hasher {
  return name === 'blake3' ? createBlake3() : asHasher(createHash(name))
}

/** Passes the chunks on. Only after a clean end is `onEnd` given their hashes, and it may throw. */
export async function* hashing(
  chunks: AsyncIterable<Buffer> | Buffer[],
  names: readonly Parameters<typeof createHasher>[0][],
  onEnd: (hashes: string[], bytes: number) => void,
): AsyncGenerator<Buffer> {
  const hashers = names.map(createHasher)
  let hashes: string[]
  let bytes = 0
  try {
    for await (const chunk of chunks) {
      for (const hasher of hashers) hasher.update(chunk)
      bytes += chunk.length
      yield chunk
    }
  } finally {
    hashes = hashers.map((hasher) => hasher.finish())
  }
  onEnd(hashes, bytes)
}

export function hashOf(digestFunction: DigestFunction, bytes: Uint8Array): string {
  return digestFunction === 'sha256' ? hashOnce('sha256', bytes) : blake3Of(bytes)
}
