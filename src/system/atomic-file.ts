import fs from 'node:fs'
import path from 'node:path'
import { ifThere, orUndefined } from '../errors.js'

/** A name beside `file` that no other process uses. */
export function draftBeside(file: string): string {
  return `${path.dirname(file)}/.aria-${process.pid}-${Math.random().toString(36).slice(2)}.tmp`
}

/** The same, and its folder is made if need be. */
export function draftFor(file: string): string {
  fs.mkdirSync(path.dirname(file), { recursive: true })
  return draftBeside(file)
}

export function removeIfThere(file: string): void {
  // Far quicker than an error, and than `rmSync`.
  if (fs.existsSync(file)) ifThere(() => fs.unlinkSync(file))
}

/** With `mayLapse` it may be missing for a moment: ext4 writes a file at once if it replaces another. */
export function writeAtomically(file: string, content: string | Buffer, { mayLapse = false } = {}) {
  const draft = fs.existsSync(path.dirname(file)) ? draftBeside(file) : draftFor(file)
  try {
    fs.writeFileSync(draft, content)
    if (mayLapse) removeIfThere(file)
    fs.renameSync(draft, file)
  } catch (error) {
    fs.rmSync(draft, { force: true })
    throw error
  }
}

/** Undefined if the file is missing or is not JSON. */
export function readJson<Value>(file: string): Value | undefined {
  return orUndefined(() => JSON.parse(fs.readFileSync(file, 'utf8')) ?? undefined)
}

export function namesIn(dir: string): string[] {
  return fs.existsSync(dir) ? fs.readdirSync(dir) : []
}
