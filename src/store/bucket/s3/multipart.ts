import {
  AbortMultipartUploadCommand,
  type CompletedPart,
  CompleteMultipartUploadCommand,
  CreateMultipartUploadCommand,
  UploadPartCommand,
  UploadPartCopyCommand,
} from '@aws-sdk/client-s3'
import { type Condition, type ObjectFacts, type Outcome, readObject } from '../object-store.js'
import type { Bucket } from './bucket.js'
import { transferMs } from './connection.js'
import { etagIn, unquoted } from './dialect.js'
import { undefinedIfMissing, undefinedIfRefused } from './s3-failure.js'

const COPY_PART_BYTES = 1024 ** 3
/** Joining the parts of a large object can take minutes. */
const MAX_JOINING_MS = 150_000

/** The part of a copy's input that names an object as its own source. */
export function ownSource({ name, dialect: { copy } }: Bucket, Key: string, etag: string) {
  return {
    CopySource: `${name}/${Key.split('/').map(encodeURIComponent).join('/')}`,
    CopySourceIfMatch: copy.onSource ? etagIn(copy, etag) : undefined,
  }
}

/** One multipart upload. Nothing of it is visible before `complete`. */
export class Multipart {
  readonly #parts: CompletedPart[] = []
  readonly #upload: { Bucket: string; Key: string; UploadId: string | undefined }
  #bytes = 0

  static async start(bucket: Bucket, Key: string): Promise<Multipart> {
    const command = new CreateMultipartUploadCommand(bucket.target(Key))
    const { UploadId } = await bucket.connection.send(command)
    return new Multipart(bucket, Key, UploadId)
  }

  constructor(
    private readonly bucket: Bucket,
    Key: string,
    UploadId: string | undefined,
  ) {
    this.#upload = { Bucket: bucket.name, Key, UploadId }
  }

  /** Parts count from 1, and may be sent in any order. */
  async send(PartNumber: number, Body: Buffer): Promise<void> {
    const command = new UploadPartCommand({ ...this.#upload, PartNumber, Body })
    const { ETag } = await this.bucket.connection.send(command, { workMs: transferMs(Body.length) })
    this.#parts[PartNumber - 1] = { PartNumber, ETag }
    this.#bytes += Body.length
  }

  /** Makes the parts copies of the object that the upload will replace. */
  async copyOwnObject({ bytes, version }: ObjectFacts): Promise<void> {
    for (let start = 0; start < bytes; start += COPY_PART_BYTES) {
      const PartNumber = this.#parts.length + 1
      const command = new UploadPartCopyCommand({
        ...this.#upload,
        PartNumber,
        ...ownSource(this.bucket, this.#upload.Key, version),
        CopySourceRange: `bytes=${start}-${Math.min(bytes, start + COPY_PART_BYTES) - 1}`,
      })
      const workMs = transferMs(COPY_PART_BYTES / 10)
      const { CopyPartResult } = await this.bucket.connection.send(command, { workMs })
      this.#parts.push({ PartNumber, ETag: CopyPartResult?.ETag })
    }
    this.#bytes = bytes
  }

  /**
   * Resolves to the new ETag, which Ceph leaves empty, or to undefined if the condition did not
   * hold. By `start`, the object's first bytes, it knows its own success when the answer was lost.
   */
  complete(condition?: Condition, start?: Buffer): Outcome {
    const { bucket } = this
    const { Key } = this.#upload
    return bucket.change(Key, condition, async (headers) => {
      const input = { ...this.#upload, MultipartUpload: { Parts: this.#parts }, ...headers }
      const command = new CompleteMultipartUploadCommand(input)
      const doubt = { hasArisen: false }
      const workMs = Math.min(MAX_JOINING_MS, transferMs(this.#bytes / 10))
      try {
        const { ETag } = await bucket.connection.send(command, { workMs, doubt })
        return unquoted(ETag)
      } catch (error) {
        undefinedIfRefused(error)
        const found =
          doubt.hasArisen && start ? await readObject(bucket, Key, start.length) : undefined
        if (found?.bytes === this.#bytes && start?.equals(found.content)) return found.version
        if (!condition) throw error
        return undefined
      }
    })
  }

  async abort(): Promise<void> {
    const command = new AbortMultipartUploadCommand(this.#upload)
    await this.bucket.connection.send(command).catch(undefinedIfMissing)
  }
}

/** A touch of an object of any size. */
export async function touchInParts(bucket: Bucket, name: string, facts: ObjectFacts): Outcome {
  const multipart = await Multipart.start(bucket, name)
  let etag: string | undefined
  try {
    await multipart.copyOwnObject(facts)
    etag = await multipart.complete({ ifVersion: facts.version })
    return etag
  } catch (error) {
    return undefinedIfRefused(error)
  } finally {
    if (etag === undefined) await multipart.abort().catch(() => {}) // The sweep is the fallback.
  }
}
