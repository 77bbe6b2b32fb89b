import fs from 'node:fs'
import { createBlake3 } from '../../content/blake3.js'

/** By path: the stat data, and the hash that the file had with it. */
export type HashMemo = Record<string, [stamp: string, hash: string]>

const CHUNK_BYTES = 256 * 1024
const chunk = Buffer.allocUnsafeSlow(CHUNK_BYTES)

export function hashFile(file: string): string {
  const fd = fs.openSync(file, 'r')
  const hasher = createBlake3()
  try {
    for (let bytes = fs.readSync(fd, chunk); bytes > 0; bytes = fs.readSync(fd, chunk)) {
      hasher.update(chunk.subarray(0, bytes))
    }
    return hasher.finish()
  } finally {
    fs.closeSync(fd)
  }
}

/** Undefined if nothing is there, also when a file stands where a folder should. */
export function statOf(file: string): fs.Stats | undefined {
  try {
    return fs.statSync(file, { throwIfNoEntry: false })
  } catch (error) {
    if ((error as { code?: string }).code === 'ENOTDIR') return undefined
    throw error
  }
}

/** Changes with any write. The ctime is in it because no program can set that back. */
export function stampOf(stat: fs.Stats | undefined): string {
  return stat ? `${stat.dev} ${stat.ino} ${stat.size} ${stat.mtimeMs} ${stat.ctimeMs}` : ''
}

/**
 * Whether a write at or after `timeMs` is sure to change the stamp. Filesystem clocks are coarse.
 */
export function isSettled({ ctimeMs }: fs.Stats, timeMs: number): boolean {
  return ctimeMs < timeMs - (ctimeMs % 1000 === 0 ? 2500 : 50)
}

/** Hashes files, from the memo where their stat data is unchanged. */
export class FileHashes {
  /** The entries of the memo that were used, and the new ones. */
  readonly memo: HashMemo = {}
  /** The stamp that each file had when it was first looked at. */
  readonly stamps = new Map<string, string>()

  constructor(private readonly earlier: HashMemo = {}) {}

  hash(file: string, stat: fs.Stats): string {
    const stamp = stampOf(stat)
    if (!this.stamps.has(file)) this.stamps.set(file, stamp)
    const known = this.memo[file] ?? this.earlier[file]
    const mayKeep = isSettled(stat, Date.now())
    const hash = known?.[0] === stamp ? known[1] : hashFile(file)
    if (mayKeep) this.memo[file] = [stamp, hash]
    return hash
  }

  /** The first file that has been written since it was hashed. */
  firstChanged(isExempt: (file: string) => boolean): string | undefined {
    for (const [file, stamp] of this.stamps) {
      if (!isExempt(file) && stampOf(statOf(file)) !== stamp) return file
    }
    return undefined
  }
}
