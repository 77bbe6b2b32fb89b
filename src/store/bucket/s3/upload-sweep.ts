import {
  ListMultipartUploadsCommand,
  ListPartsCommand,
  type MultipartUpload,
} from '@aws-sdk/client-s3'
import { ABANDONED_MS } from '../driver/parted-upload.js'
import type { Bucket } from './bucket.js'
import { Multipart } from './multipart.js'
import { ifOffered } from './s3-failure.js'

/** The unfinished multipart uploads under a prefix. Some servers add those outside it. */
export async function* listUploads(
  { connection, name }: Bucket,
  Prefix: string | undefined,
): AsyncGenerator<MultipartUpload> {
  let markers: { KeyMarker?: string; UploadIdMarker?: string } = {}
  for (;;) {
    const command = new ListMultipartUploadsCommand({ Bucket: name, Prefix, ...markers })
    const page = await connection.send(command)
    yield* page.Uploads ?? []
    const next = { KeyMarker: page.NextKeyMarker, UploadIdMarker: page.NextUploadIdMarker }
    if (!page.IsTruncated || JSON.stringify(next) === JSON.stringify(markers)) return
    markers = next
  }
}

/** Aborts our multipart uploads that were abandoned. Their parts cost money unseen. */
export class UploadSweep {
  /** By id, for uploads of which the server gives no time at all. */
  #firstSeenMs = new Map<string | undefined, number>()

  constructor(private readonly bucket: Bucket) {}

  async run(): Promise<void> {
    const { bucket } = this
    const nowMs = bucket.connection.nowMs()
    const seenMs = new Map<string | undefined, number>()
    const prefix = bucket.dialect.listsUploadsByPrefix ? bucket.names.root : undefined
    try {
      for await (const { Key = '', UploadId, Initiated } of listUploads(bucket, prefix)) {
        if (!bucket.names.isEntry(Key)) continue
        const sinceMs =
          timeOf(Initiated) ??
          (await this.#lastPartMs(Key, UploadId)) ??
          this.#firstSeenMs.get(UploadId) ??
          nowMs
        if (nowMs - sinceMs > ABANDONED_MS) await new Multipart(bucket, Key, UploadId).drop()
        else seenMs.set(UploadId, sinceMs)
      }
    } catch (error) {
      ifOffered(error)
    }
    this.#firstSeenMs = seenMs
  }

  /** SeaweedFS does not say when an upload began. */
  async #lastPartMs(Key: string, UploadId: string | undefined): Promise<number | undefined> {
    const command = new ListPartsCommand({ Bucket: this.bucket.name, Key, UploadId })
    // It needs a permission that we do not ask for.
    const listing = await this.bucket.connection.send(command).catch(() => undefined)
    const times = (listing?.Parts ?? []).flatMap(({ LastModified }) => timeOf(LastModified) ?? [])
    return times.length > 0 ? Math.max(...times) : undefined
  }
}

/** Servers that are written in Go give the year 1 for a time that they do not have. */
function timeOf(date: Date | undefined): number | undefined {
  return date && date.getTime() >= 0 ? date.getTime() : undefined
}
