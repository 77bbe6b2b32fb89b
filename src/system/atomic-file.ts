/** Replaces a file by renaming a draft over it, so that no reader sees a part of the new content. */
import fs from 'node:fs'
import path from 'node:path'
import { removeIfThere } from './if-there.js'

/** A name beside `file` that no other process uses. */
export function draftBeside(file: string): string {
  return `${path.dirname(file)}/.aria-${process.pid}-${Math.random().toString(36).slice(2)}.tmp`
}

/** The same, and its folder is made if need be. */
export function draftFor(file: string): string {
  fs.mkdirSync(path.dirname(file), { recursive: true })
  return draftBeside(file)
}

interface Writing {
  /** On the file's volume. By default it is a new name beside the file. */
  draft?: string
  /** It outlasts a power loss. The syncs block the thread: see `writeDurably`. */
  isDurable?: boolean
  /** It may be missing for a moment. ext4 writes a file to disk at once if it replaces another. */
  mayLapse?: boolean
}

export function writeAtomically(file: string, content: string | Buffer, how: Writing = {}): void {
  const dir = path.dirname(file)
  const { draft = fs.existsSync(dir) ? draftBeside(file) : draftFor(file) } = how
  try {
    fs.writeFileSync(draft, content)
    if (how.isDurable) syncPath(draft)
    if (how.mayLapse) removeIfThere(file)
    fs.renameSync(draft, file)
  } catch (error) {
    fs.rmSync(draft, { force: true })
    throw error
  }
  if (how.isDurable) syncPath(dir)
}

/** The same with `isDurable`, off the thread. It can still fail after it has called `onReplaced`. */
export async function writeDurably(
  file: string,
  content: Buffer,
  draft: string,
  onReplaced: () => void,
): Promise<void> {
  try {
    await fs.promises.writeFile(draft, content, { flush: true })
    await fs.promises.rename(draft, file)
  } catch (error) {
    await fs.promises.unlink(draft).catch(() => {}) // It may never have been made.
    throw error
  }
  onReplaced()
  const dir = await fs.promises.open(path.dirname(file))
  await dir.sync().finally(() => dir.close())
}

/** Makes a file's content, or the names in a folder, durable. */
export function syncPath(fileOrDir: string): void {
  const fd = fs.openSync(fileOrDir, 'r')
  try {
    fs.fsyncSync(fd)
  } finally {
    fs.closeSync(fd)
  }
}
