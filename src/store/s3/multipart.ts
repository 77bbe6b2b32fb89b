import {
  AbortMultipartUploadCommand,
  type CompletedPart,
  CompleteMultipartUploadCommand,
  CreateMultipartUploadCommand,
  ListMultipartUploadsCommand,
  UploadPartCommand,
  UploadPartCopyCommand,
} from '@aws-sdk/client-s3'
import { type Bucket, type ObjectFacts, unquoted } from './bucket.js'
import { undefinedIfMissing, undefinedIfRefused } from './s3-failure.js'

const COPY_PART_BYTES = 1024 ** 3
/** Joining the parts of a large object can take minutes. */
const COMPLETE_TIMEOUT_MS = 5 * 60_000

/** One multipart upload. Nothing of it is visible before `complete`. */
export class Multipart {
  readonly #parts: CompletedPart[] = []
  readonly #upload: { Bucket: string; Key: string; UploadId: string | undefined }
  #bytes = 0

  static async start(bucket: Bucket, Key: string): Promise<Multipart> {
    const { connection } = bucket
    const command = new CreateMultipartUploadCommand({ Bucket: bucket.name, Key })
    const { UploadId } = await connection.send('CreateMultipartUpload', (how) =>
      connection.client.send(command, how),
    )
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
    const { connection } = this.bucket
    const command = new UploadPartCommand({ ...this.#upload, PartNumber, Body })
    const { ETag } = await connection.send(
      'UploadPart',
      (how) => connection.client.send(command, how),
      { bytes: Body.length },
    )
    this.#parts[PartNumber - 1] = { PartNumber, ETag }
    this.#bytes += Body.length
  }

  /** Makes the parts copies of the object that the upload will replace. */
  async copyOwnObject({ bytes, etag }: ObjectFacts): Promise<void> {
    const { connection } = this.bucket
    for (let start = 0; start < bytes; start += COPY_PART_BYTES) {
      const PartNumber = this.#parts.length + 1
      const command = new UploadPartCopyCommand({
        ...this.#upload,
        PartNumber,
        CopySource: this.bucket.copySource(this.#upload.Key),
        CopySourceIfMatch: etag,
        CopySourceRange: `bytes=${start}-${Math.min(bytes, start + COPY_PART_BYTES) - 1}`,
      })
      const { CopyPartResult } = await connection.send(
        'UploadPartCopy',
        (how) => connection.client.send(command, how),
        { bytes: COPY_PART_BYTES / 10 },
      )
      this.#parts.push({ PartNumber, ETag: CopyPartResult?.ETag })
    }
    this.#bytes = bytes
  }

  /**
   * Resolves to the new ETag, which Ceph leaves empty, or to undefined if the condition did not
   * hold.
   */
  async complete(
    condition?: { IfNoneMatch: '*' } | { IfMatch: string },
  ): Promise<string | undefined> {
    const { connection } = this.bucket
    const MultipartUpload = { Parts: this.#parts }
    const command = new CompleteMultipartUploadCommand({
      ...this.#upload,
      MultipartUpload,
      ...condition,
    })
    const timeoutMs = Math.min(
      COMPLETE_TIMEOUT_MS,
      connection.options.timeoutMs + this.#bytes / 10_000,
    )
    const sent = connection.send(
      'CompleteMultipartUpload',
      (how) => connection.client.send(command, how),
      { timeoutMs },
    )
    const output = await (condition ? sent.catch(undefinedIfRefused) : sent)
    return output && unquoted(output.ETag)
  }

  async abort(): Promise<void> {
    const { connection } = this.bucket
    const command = new AbortMultipartUploadCommand(this.#upload)
    await connection
      .send('AbortMultipartUpload', (how) => connection.client.send(command, how))
      .catch(undefinedIfMissing)
  }
}

/** `Bucket.touch` for an object of any size. */
export async function touchInParts(
  bucket: Bucket,
  name: string,
  facts: ObjectFacts,
): Promise<string | undefined> {
  const multipart = await Multipart.start(bucket, name)
  let etag: string | undefined
  try {
    await multipart.copyOwnObject(facts)
    etag = await multipart.complete({ IfMatch: facts.etag })
    return etag
  } catch (error) {
    return undefinedIfRefused(error)
  } finally {
    if (etag === undefined) await multipart.abort().catch(() => {}) // The sweep is the fallback.
  }
}

/** Aborts the uploads under `Prefix` that `isAbandoned` picks. Their parts cost money unseen. */
export async function sweepUploads(
  bucket: Bucket,
  Prefix: string,
  isAbandoned: (name: string, startedMs: number) => boolean,
): Promise<void> {
  const { connection } = bucket
  let markers: { KeyMarker?: string; UploadIdMarker?: string } | undefined = {}
  while (markers) {
    const command: ListMultipartUploadsCommand = new ListMultipartUploadsCommand({
      Bucket: bucket.name,
      Prefix,
      ...markers,
    })
    const page = await connection.send('ListMultipartUploads', (how) =>
      connection.client.send(command, how),
    )
    for (const { Key = '', UploadId, Initiated } of page.Uploads ?? []) {
      if (isAbandoned(Key, Initiated?.getTime() ?? Infinity)) {
        await new Multipart(bucket, Key, UploadId).abort()
      }
    }
    markers = page.IsTruncated
      ? { KeyMarker: page.NextKeyMarker, UploadIdMarker: page.NextUploadIdMarker }
      : undefined
  }
}
