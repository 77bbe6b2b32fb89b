/** Settings as they are written, before any check. */
import path from 'node:path'
import { UNIX_PREFIX } from './address.js'
import { homeDir } from './home.js'

export type Table = Record<string, unknown>

export function isTable(value: unknown): value is Table {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** Expands `~`, and makes the path absolute. */
export function resolvePath(file: string, baseDir: string): string {
  return path.resolve(baseDir, file.replace(/^~(?=\/|$)/, homeDir))
}

/** Resolves the settings that are paths. */
export function withPathsResolved(name: string, value: unknown, baseDir: string): unknown {
  if (name === 'claims') return value // Their names are the issuer's, and none is a path of ours.
  if (Array.isArray(value)) return value.map((item) => withPathsResolved(name, item, baseDir))
  if (isTable(value) && !(value instanceof Date)) {
    return Object.fromEntries(
      Object.entries(value).map(([key, item]) => [key, withPathsResolved(key, item, baseDir)]),
    )
  }
  if (typeof value !== 'string' || value === '') return value
  if (/(?:^dir|_dir|_file)$/.test(name)) return resolvePath(value, baseDir)
  if (name === 'listen' && value.startsWith(UNIX_PREFIX) && value !== UNIX_PREFIX) {
    return UNIX_PREFIX + resolvePath(value.slice(UNIX_PREFIX.length), baseDir)
  }
  return value
}
