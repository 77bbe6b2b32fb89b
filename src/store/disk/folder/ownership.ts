import fs from 'node:fs'
import path from 'node:path'
import { SetupError, systemCode } from '../../../errors.js'
import { statIfThere } from '../../../system/if-there.js'
import type { Layout } from '../format/layout.js'

const { R_OK, W_OK, X_OK } = fs.constants

/** Refuses a store of which this user cannot change some part. LMDB would call that damage. */
export function checkAccess(layout: Layout): void {
  if (!mayChange(layout, layout.root, X_OK)) return
  for (const dir of [layout.lockDir, ...layout.dataDirs]) {
    // What is in the other two is removed, never opened.
    if (!mayChange(layout, dir, X_OK) || [layout.lockDir, layout.incomingDir].includes(dir))
      continue
    for (const name of fs.readdirSync(dir)) mayChange(layout, path.join(dir, name))
  }
}

/** Whether a folder's permissions keep this user from changing it. */
export function isDenied(dir: string): boolean {
  return obstacleTo(dir, X_OK) === 'EACCES'
}

function obstacleTo(file: string, furtherMode: number): unknown {
  try {
    return void fs.accessSync(file, R_OK | W_OK | furtherMode)
  } catch (error) {
    return systemCode(error)
  }
}

/** False if it is not there, or if something other than its permissions is in the way. */
function mayChange(layout: Layout, file: string, furtherMode = 0): boolean {
  const obstacle = obstacleTo(file, furtherMode)
  if (obstacle !== 'EACCES') return obstacle === undefined
  const { uid, mode } = fs.statSync(file)
  const user = process.geteuid?.()
  const remedy = uid === user ? 'chmod -R u+rwX' : `chown -R ${user}`
  throw new SetupError(
    `storage.dir: permission denied (EACCES) for ${file}, which has owner ${uid} and mode ` +
      `${(mode & 0o777).toString(8)}, while this process runs as user ${user}. ` +
      `Run \`${remedy}\` on ${layout.root}.`,
  )
}

/**
 * For root at work in another user's store. The function that it returns gives that user whatever
 * root has made there, so that their server starts again.
 */
export function ownerRestorer(layout: Layout): () => void {
  const found = [layout.formatFile, layout.root].map(statIfThere)
  const owner = process.geteuid?.() === 0 && found.find((stats) => stats && stats.uid !== 0)
  if (!owner) return () => {}
  const shardTimes = new Map(
    namesIn(layout.blobsDir).map((shard) => [shard, statIfThere(shard)?.mtimeMs]),
  )
  const giveBack = (file: string): void => {
    const stats = fs.lstatSync(file, { throwIfNoEntry: false })
    // A second name could be that of a file of root's from outside the store.
    const isOurs = stats?.uid === 0 && (stats.isDirectory() || stats.nlink === 1)
    if (isOurs) fs.lchownSync(file, owner.uid, owner.gid)
    // There can be millions of blob files.
    if (!stats?.isDirectory() || (!isOurs && shardTimes.get(file) === stats.mtimeMs)) return
    for (const inner of namesIn(file)) giveBack(inner)
  }
  return () => {
    try {
      for (const part of [...layout.rootFiles, layout.lockDir]) giveBack(part)
      for (const dir of layout.dataDirs) giveBack(dir)
    } catch (error) {
      // Not every root may, nor on every filesystem. The owner's next start names what is left.
      if (!systemCode(error)) throw error
    }
  }
}

function namesIn(dir: string): string[] {
  const isDir = statIfThere(dir)?.isDirectory()
  return isDir ? fs.readdirSync(dir).map((name) => path.join(dir, name)) : []
}
