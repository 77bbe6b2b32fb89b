/** SQLite's files in a store's folder. This loads no driver. */
import fs from 'node:fs'
import path from 'node:path'
import { ifThere } from '../errors.js'

export function sqliteFileIn(dir: string): string {
  return path.join(dir, 'database.sqlite')
}

/** The log first: beside another database, it would damage that. */
function withItsLog(file: string): string[] {
  return [`${file}-wal`, `${file}-journal`, file]
}

/** What the file and its log occupy on disk. */
export function sqliteBytes(file: string): number {
  const blocks = withItsLog(file).map((one) => ifThere(() => fs.statSync(one).blocks) ?? 0)
  return 512 * blocks.reduce((sum, count) => sum + count)
}

export function removeSqlite(file: string): void {
  for (const one of withItsLog(file)) fs.rmSync(one, { force: true })
}
