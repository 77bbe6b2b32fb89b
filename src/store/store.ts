import type { Documents } from './documents.js'
import type { Entries } from './entries.js'
import type { FolderSpace } from './folder-space.js'
import type { Replication } from './replication.js'
import type { StoreStatus } from './status.js'

/** An open backend, by its jobs. Most code takes only one of them. */
export interface Store {
  readonly entries: Entries
  readonly status: StoreStatus
  readonly documents: Documents
  readonly replication: Replication
  /** Undefined for a store without a folder. */
  readonly folderSpace: FolderSpace | undefined
  close(): Promise<void>
}
