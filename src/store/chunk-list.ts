/**
 * A spliced blob is stored as the list of its chunks, under the blob's own key. An attribute marks
 * such a record, and has the blob's length. docs/internals/chunks.md has the format.
 */
import { type Digest, HASH_BYTES } from '../content/digest.js'
import { CacheError } from '../errors.js'
import type { EntryInfo } from './entries.js'

/** Enough for 16 GiB in chunks of the size that clients are asked for. */
export const MAX_CHUNKS = 32_768
const SIZE_BYTES = 6
export const ROW_BYTES = HASH_BYTES + SIZE_BYTES
/** No text inside a JSON value can look like this, since its quotes are escaped. */
const MARK = '"splicedBytes":"'

export function isSpliced(info: Pick<EntryInfo, 'attributes'> | undefined): boolean {
  return info?.attributes?.includes(MARK) === true
}

/** The attributes with which a list is stored. */
export function listAttributes(attributes: string | undefined, list: ChunkList): string {
  return JSON.stringify({ ...JSON.parse(attributes ?? '{}'), splicedBytes: String(list.blobBytes) })
}

/** What a list's record says of the blob that it stands for. */
export function blobInfoOf({ writer, writtenMs, attributes = '' }: EntryInfo): EntryInfo {
  const length = attributes.slice(attributes.indexOf(MARK) + MARK.length)
  return { logicalBytes: Number.parseInt(length, 10), writer, writtenMs, attributes }
}

/** Digests in their order, without an object for each. */
export class ChunkList {
  readonly length: number
  /** The length of all the chunks together. */
  readonly blobBytes: number = 0
  readonly largestBytes: number = 0

  static of(chunks: readonly Digest[]): ChunkList {
    const bytes = Buffer.allocUnsafeSlow(chunks.length * ROW_BYTES)
    for (const [at, { hash, sizeBytes }] of chunks.entries()) {
      bytes.write(hash, at * ROW_BYTES, 'hex')
      bytes.writeUIntLE(sizeBytes, at * ROW_BYTES + HASH_BYTES, SIZE_BYTES)
    }
    return new ChunkList(bytes)
  }

  /** It keeps `bytes`, and throws a `corrupt` error unless they are from 2 to MAX_CHUNKS chunks. */
  constructor(readonly bytes: Buffer) {
    this.length = bytes.length / ROW_BYTES
    if (!Number.isInteger(this.length) || this.length < 2 || this.length > MAX_CHUNKS)
      throw new CacheError('corrupt', 'the list of chunks has the wrong length')
    for (let at = 0; at < this.length; at++) {
      const sizeBytes = this.sizeAt(at)
      if (sizeBytes === 0) throw new CacheError('corrupt', 'the list has an empty chunk')
      this.blobBytes += sizeBytes
      this.largestBytes = Math.max(this.largestBytes, sizeBytes)
    }
  }

  sizeAt(at: number): number {
    return this.bytes.readUIntLE(at * ROW_BYTES + HASH_BYTES, SIZE_BYTES)
  }

  at(at: number): Digest {
    const hash = this.bytes.toString('hex', at * ROW_BYTES, at * ROW_BYTES + HASH_BYTES)
    return { hash, sizeBytes: this.sizeAt(at) }
  }

  slice(start = 0, end = this.length): Digest[] {
    return Array.from({ length: Math.min(end, this.length) - start }, (_, n) => this.at(start + n))
  }
}
