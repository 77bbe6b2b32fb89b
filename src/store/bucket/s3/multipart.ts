import {
  AbortMultipartUploadCommand,
  type CompletedPart,
  CompleteMultipartUploadCommand,
  CreateMultipartUploadCommand,
  UploadPartCommand,
  UploadPartCopyCommand,
} from '@aws-sdk/client-s3'
import { type Patience, transferMs } from '../driver/connection.js'
import { undefinedIfMissing, undefinedIfRefused } from '../driver/failure.js'
import { joiningMs, type Parts } from '../driver/parted-upload.js'
import type { Condition, ObjectFacts, Outcome } from '../object-store.js'
import type { Bucket } from './bucket.js'
import { conditionHeaders, etagIn, unquoted } from './dialect.js'

const COPY_PART_BYTES = 1024 ** 3

/** The part of a copy's input that names an object as its own source. */
export function ownSource({ name, dialect: { copy } }: Bucket, Key: string, etag: string) {
  return {
    CopySource: `${name}/${Key.split('/').map(encodeURIComponent).join('/')}`,
    CopySourceIfMatch: copy.onSource ? etagIn(copy, etag) : undefined,
  }
}

/** One multipart upload. */
export class Multipart implements Parts {
  readonly #parts: CompletedPart[] = []
  readonly #upload: { Bucket: string; Key: string; UploadId: string | undefined }
  #isJoined = false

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

  async send(PartNumber: number, Body: Buffer, patience: Patience): Promise<void> {
    const command = new UploadPartCommand({ ...this.#upload, PartNumber, Body })
    const { ETag } = await this.bucket.connection.send(command, patience)
    this.#parts[PartNumber - 1] = { PartNumber, ETag }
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
  }

  /** Ceph leaves the new ETag empty. */
  async join(condition: Condition | undefined, patience: Patience): Promise<string> {
    const command = new CompleteMultipartUploadCommand({
      ...this.#upload,
      MultipartUpload: { Parts: this.#parts },
      ...conditionHeaders(this.bucket.dialect, condition),
    })
    const { ETag } = await this.bucket.connection.send(command, patience)
    this.#isJoined = true
    return unquoted(ETag)
  }

  async drop(): Promise<void> {
    if (this.#isJoined) return
    const command = new AbortMultipartUploadCommand(this.#upload)
    await this.bucket.connection.send(command).catch(undefinedIfMissing)
  }
}

/** A touch of an object of any size. */
export async function touchInParts(bucket: Bucket, name: string, facts: ObjectFacts): Outcome {
  const multipart = await Multipart.start(bucket, name)
  try {
    await multipart.copyOwnObject(facts)
    return await bucket.change(name, { ifVersion: facts.version }, (condition) =>
      multipart.join(condition, { workMs: joiningMs(facts.bytes) }),
    )
  } catch (error) {
    return undefinedIfRefused(error)
  } finally {
    await multipart.drop().catch(() => {}) // The sweep is the fallback.
  }
}
