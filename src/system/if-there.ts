/** Calls on files and folders that may not be there. */
import fs from 'node:fs'
import { ifThere, orUndefined, systemCode } from '../errors.js'

export function removeIfThere(file: string): void {
  // Far quicker than an error, and than `rmSync`.
  if (fs.existsSync(file)) ifThere(() => fs.unlinkSync(file))
}

/** Undefined if the file is missing or is not JSON. */
export function readJson<Value>(file: string): Value | undefined {
  return orUndefined(() => JSON.parse(fs.readFileSync(file, 'utf8')) ?? undefined)
}

export function namesIn(dir: string): string[] {
  return fs.existsSync(dir) ? fs.readdirSync(dir) : []
}

/** Undefined when the path leads nowhere, as when a file stands in place of one of its folders. */
export function statIfThere(fileOrDir: string): fs.Stats | undefined {
  try {
    return fs.statSync(fileOrDir, { throwIfNoEntry: false })
  } catch (error) {
    if (systemCode(error) === 'ENOTDIR') return undefined
    throw error
  }
}
