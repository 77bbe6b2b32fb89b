import fs from 'node:fs'
import { countIdleSqlite } from '../../database/idle-sqlite.js'
import { removeSqlite, sqliteFileIn } from '../../database/sqlite-files.js'
import { messageOf } from '../../errors.js'
import type { FolderSpace } from '../../store/folder-space.js'

/** For SQLite's file in the folder of a server whose settings have no use for it. */
export async function settleLeftover(
  folder: FolderSpace,
  retentionMs: number,
  warn: (message: string) => void,
): Promise<void> {
  const file = sqliteFileIn(folder.dir)
  if (!fs.existsSync(file)) return
  try {
    if (retentionMs === 0) return removeSqlite(file)
    warn(`${file} is not in use, and takes space from the cache until it is deleted`)
    await countIdleSqlite(folder)
  } catch (error) {
    warn(`${file} is outside storage.max_size: ${messageOf(error)}`)
  }
}
