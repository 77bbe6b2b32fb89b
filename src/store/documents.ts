export interface DocumentVersion {
  bytes: Buffer
  revision: string
}

/** One small document beside the entries, which is never evicted. */
export interface StoredDocument {
  /** Other replicas write to it too. */
  readonly isShared: boolean
  readonly maxBytes: number
  read(): Promise<DocumentVersion | undefined>
  /** Resolves to the new revision, or to undefined if it has changed since `revision`. */
  write(bytes: Buffer, revision: string | undefined): Promise<string | undefined>
}

const [KIB, MIB] = [1024, 1024 * 1024]

/** By the name of its file or object: the most that a document may hold in a store of this size. */
export const DOCUMENT_BYTES = {
  /** The dashboard's. */
  'history.json.gz': (storeBytes) => Math.min(4 * MIB, storeBytes / 128),
  /** The public keys that job tokens are checked with. */
  'job-keys.json': () => 64 * KIB,
  /** The builds that were lately told of a missing blob. */
  'lost-reads.json': () => 64 * KIB,
  /** The latest purges and deletes. */
  'removals.json': (storeBytes) => Math.min(MIB, storeBytes / 128),
} satisfies Record<string, (storeBytes: number) => number>

export type DocumentName = keyof typeof DOCUMENT_BYTES

/** The part of a document that is its backend's. */
export type DocumentAccess = Pick<StoredDocument, 'read' | 'write'>

export class Documents {
  readonly #opened: Partial<Record<DocumentName, StoredDocument>> = {}

  constructor(
    private readonly storeBytes: number,
    private readonly create: (name: DocumentName) => DocumentAccess,
    /** Other replicas write to them too. */
    readonly areShared = false,
  ) {}

  open(name: DocumentName): StoredDocument {
    const maxBytes = DOCUMENT_BYTES[name](this.storeBytes)
    this.#opened[name] ??= { ...this.create(name), isShared: this.areShared, maxBytes }
    return this.#opened[name]
  }
}
