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
  /** The latest purges and deletes. */
  'removals.json': (storeBytes) => Math.min(MIB, storeBytes / 128),
} satisfies Record<string, (storeBytes: number) => number>

export type DocumentName = keyof typeof DOCUMENT_BYTES

export interface Documents {
  /** Other replicas write to them too. */
  readonly areShared: boolean
  open(name: DocumentName): StoredDocument
}

/** Each is made once, by `create`. */
export function documentsOf(
  { storeBytes, areShared }: { storeBytes: number; areShared: boolean },
  create: (name: DocumentName, maxBytes: number) => StoredDocument,
): Documents {
  const opened: Partial<Record<DocumentName, StoredDocument>> = {}
  return {
    areShared,
    open(name) {
      opened[name] ??= create(name, DOCUMENT_BYTES[name](storeBytes))
      return opened[name]
    },
  }
}
