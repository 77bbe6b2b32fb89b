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

export function historyBytesFor(storeBytes: number): number {
  return Math.min(4 * 1024 * 1024, storeBytes / 128)
}

export type Documents = ReturnType<typeof documentsOf>

export function documentsOf(
  storeBytes: number,
  open: (name: 'history' | 'jobKeys' | 'removals', maxBytes: number) => StoredDocument,
) {
  return {
    /** The dashboard's. */
    history: open('history', historyBytesFor(storeBytes)),
    /** The public keys that job tokens are checked with. */
    jobKeys: open('jobKeys', 64 * 1024),
    /** The latest purges and deletes. */
    removals: open('removals', Math.min(1024 * 1024, storeBytes / 128)),
  }
}
