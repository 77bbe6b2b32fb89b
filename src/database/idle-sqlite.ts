import type { FolderSpace } from '../store/folder-space.js'
import { sqliteBytes, sqliteFileIn } from './sqlite-files.js'

/** Counts a database that this process does not open toward the folder's limit. */
export async function countIdleSqlite(folder: FolderSpace): Promise<void> {
  const bytes = sqliteBytes(sqliteFileIn(folder.dir))
  if (bytes > 0) await folder.hold().growTo(bytes)
}
