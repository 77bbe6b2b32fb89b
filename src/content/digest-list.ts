import { CacheError } from '../errors.js'
import { Digest as DigestMessage } from '../proto/generated/remote-execution.js'
import { type Digest, HASH_BYTES, readHex } from './digest.js'
import { decodeSlice } from './message-slices.js'
import { checkedDigest } from './reapi.js'

/** A Digest as every encoder writes it: the hash's tag, length and digits, then the size's tag. */
const [HASH_TAG, HASH_DIGITS, SIZE_TAG] = [0x0a, 2 * HASH_BYTES, 0x10]
const SIZE_TAG_AT = 2 + HASH_DIGITS
/** 49 bits, which a number holds exactly. */
const MAX_SIZE_BYTES = 7
const MAX_MESSAGE_BYTES = 256
export const HASH_WORDS = HASH_BYTES / 4

/** Many digests without a string or an object for each, which would cost more than their lookup. */
export class DigestList {
  /** HASH_BYTES for each. */
  readonly hashes: Buffer
  /** The same memory. */
  readonly words: Int32Array
  readonly sizes: number[]

  /** Throws unless each is a valid Digest message. */
  constructor(messages: readonly Buffer[]) {
    const hashes = Buffer.allocUnsafe(messages.length * HASH_BYTES)
    this.hashes = hashes
    this.words = wordsOf(hashes)
    this.sizes = messages.map((message, at) => {
      const usualSize = usualSizeIn(message)
      if (usualSize !== undefined && readHex(message, 2, hashes, at * HASH_BYTES)) return usualSize
      if (message.length > MAX_MESSAGE_BYTES)
        throw new CacheError('bad-request', 'a digest is too long')
      const { hash, sizeBytes } = checkedDigest(decodeSlice(DigestMessage, message))
      hashes.write(hash, at * HASH_BYTES, 'hex')
      return sizeBytes
    })
  }

  /** Some of the hashes, by their rising places. */
  hashesAt(places: readonly number[]): Buffer {
    if (places.length === this.sizes.length) return this.hashes
    const hashes = Buffer.allocUnsafe(places.length * HASH_BYTES)
    const [from, to] = [this.words, wordsOf(hashes)]
    let end = 0
    for (const at of places) {
      for (let n = 0; n < HASH_WORDS; n++) to[end++] = from[at * HASH_WORDS + n] as number
    }
    return hashes
  }

  at(index: number): Digest {
    const hash = this.hashes.toString('hex', index * HASH_BYTES, (index + 1) * HASH_BYTES)
    return { hash, sizeBytes: this.sizes[index] ?? 0 }
  }
}

/** Node aligns what it allocates to eight bytes. */
function wordsOf(bytes: Buffer): Int32Array {
  return new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4)
}

/** Undefined unless the message has the usual form. */
function usualSizeIn(message: Buffer): number | undefined {
  const last = message.length - 1
  const isUsual =
    message[0] === HASH_TAG &&
    message[1] === HASH_DIGITS &&
    message[SIZE_TAG_AT] === SIZE_TAG &&
    last > SIZE_TAG_AT &&
    last <= SIZE_TAG_AT + MAX_SIZE_BYTES
  if (!isUsual) return undefined
  let size = 0
  for (let at = last; at > SIZE_TAG_AT; at--) {
    const byte = message[at] as number
    if (byte < 128 !== (at === last)) return undefined
    size = size * 128 + (byte & 127)
  }
  return size
}
