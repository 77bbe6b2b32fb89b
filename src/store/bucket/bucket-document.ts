import { DOCUMENT_BYTES, type DocumentVersion, type StoredDocument } from '../documents.js'
import type { SharedState } from './eviction/shared-state.js'
import type { Bucket } from './s3/bucket.js'

/** A document of all replicas. Conditional writes keep them from undoing each other's. */
export class BucketDocument implements StoredDocument {
  readonly isShared = true

  constructor(
    private readonly name: string,
    readonly maxBytes: number,
    private readonly bucket: Bucket,
    private readonly shared: SharedState,
  ) {}

  async read(): Promise<DocumentVersion | undefined> {
    this.shared.checkUp()
    const object = await this.bucket.read(this.name, DOCUMENT_BYTES['history.json.gz'](Infinity))
    return object && { bytes: object.content, revision: object.etag }
  }

  write(bytes: Buffer, revision: string | undefined): Promise<string | undefined> {
    const condition = revision === undefined ? ({ ifAbsent: true } as const) : { ifEtag: revision }
    return this.bucket.put(this.name, bytes, condition)
  }
}
