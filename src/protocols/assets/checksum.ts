import { hashing } from '../../content/digest.js'
import { invalid } from '../../routing/grpc/status.js'

/** Strongest first, with the bytes of a hash. */
const ALGORITHMS = { sha512: 64, sha384: 48, sha256: 32, blake3: 32, sha1: 20 } as const
type Algorithm = keyof typeof ALGORITHMS
const MAX_HASHES = 16

/** Content matches if it has any of the hashes, which are hex. */
export interface Checksum {
  algorithm: Algorithm
  hashes: string[]
}

/** Two files can be made to have one SHA-1, so that vouches only for what a given URL has. */
export function identifiesContent({ algorithm }: Checksum): boolean {
  return algorithm !== 'sha1'
}

/** Reads Subresource Integrity, of which only the strongest algorithm counts. */
export function parseChecksum(text: string): Checksum {
  const given = text
    .trim()
    .split(/\s+/)
    .map((one) => /^(\w+)-([^?]*)/.exec(one) ?? [])
  for (const [algorithm, bytes] of Object.entries(ALGORITHMS) as [Algorithm, number][]) {
    const encoded = given
      .filter(([, name]) => name?.toLowerCase() === algorithm)
      .map(([, , hash = '']) => hash)
    if (encoded.length === 0) continue
    const hashes = encoded.map((hash) => Buffer.from(hash, 'base64').toString('hex'))
    const isValid = (hash: string, at: number) =>
      /^[\w+/-]+=*$/.test(hash) && hashes[at]?.length === 2 * bytes
    if (encoded.length <= MAX_HASHES && encoded.every(isValid)) return { algorithm, hashes }
    throw invalid(
      `checksum.sri: a ${algorithm} hash is ${bytes} bytes in base64, and there can be ${MAX_HASHES}`,
    )
  }
  throw invalid(`checksum.sri must use one of ${Object.keys(ALGORITHMS).join(', ')}`)
}

export class ChecksumMismatch extends Error {
  /** For the log. */
  readonly actual: string

  constructor({ algorithm }: Checksum, hash: string) {
    super('the checksum does not match')
    this.actual = `${algorithm}-${Buffer.from(hash, 'hex').toString('base64')}`
  }
}

/** Passes the chunks on, and throws instead of ending unless they match. `onMatch` hears which hash did. */
export function matching(
  chunks: AsyncIterable<Buffer> | Buffer[],
  checksum: Checksum,
  onMatch?: (hash: string, bytes: number) => void,
): AsyncGenerator<Buffer> {
  return hashing(chunks, [checksum.algorithm], ([hash = ''], bytes) => {
    if (!checksum.hashes.includes(hash)) throw new ChecksumMismatch(checksum, hash)
    onMatch?.(hash, bytes)
  })
}
