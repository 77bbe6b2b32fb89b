import { randomInt } from 'node:crypto'
import fs from 'node:fs'
import { crc32 } from 'node:zlib'
import { messageOf, orUndefined, SetupError } from '../../../errors.js'
import { writeAtomically } from '../../../system/atomic-file.js'
import { statIfThere } from '../../../system/if-there.js'
import { inodeOf, type Layout } from './layout.js'

const VERSION = 2
/** Format 2 only adds lists of chunks, so a store of format 1 is read as it is. */
const READ_VERSIONS = [1, VERSION]

class FormatDamaged extends SetupError {}

/** Returns the store's checksum salt, or undefined for a folder that holds no store yet. */
export function readFormat(layout: Layout): number | undefined {
  return formatOf(layout)?.salt
}

/** Call it before anything is stored. From then on, a release that knows no lists refuses the folder. */
export function upgradeFormat(layout: Layout): void {
  const format = formatOf(layout)
  if (!format || format.version === VERSION) return
  try {
    writeFormat(layout, format.salt)
  } catch (error) {
    throw new SetupError(`cannot upgrade ${layout.root} to format ${VERSION} (${messageOf(error)})`)
  }
}

function formatOf(layout: Layout): { version: number; salt: number } | undefined {
  if (!fs.existsSync(layout.formatFile)) {
    const occupied = layout.dataDirs.find((dir) => fs.existsSync(dir))
    if (!occupied) return undefined
    throw new SetupError(
      `${occupied} exists but ${layout.formatFile} does not, so this is not a store of ours. ` +
        'Choose an empty folder.',
    )
  }
  const text = fs.readFileSync(layout.formatFile, 'utf8')
  const { version, salt, check }: Record<string, unknown> =
    orUndefined(() => JSON.parse(text)) ?? {}
  if (typeof version === 'number' && !READ_VERSIONS.includes(version)) {
    throw new SetupError(
      `${layout.root} has store format ${version}, and this release reads up to format ${VERSION}. ` +
        'Upgrade aria-cache or choose another folder. Nothing was changed.',
    )
  }
  if (typeof version !== 'number' || typeof salt !== 'number' || check !== crc32(String(salt))) {
    throw new FormatDamaged(
      `${layout.formatFile} is damaged. Restore it, or empty the folder to start afresh.`,
    )
  }
  return { version, salt }
}

/** Marks a folder as a store, and returns its salt. */
export function writeFormat(layout: Layout, salt = randomInt(2 ** 32)): number {
  const text = `${JSON.stringify({ version: VERSION, salt, check: crc32(`${salt}`) })}\n`
  writeAtomically(layout.formatFile, text, { draft: `${layout.formatFile}.new`, isDurable: true })
  return salt
}

/** Writes an open store's file again if it is gone or damaged. It refuses another store's. */
export function restoreFormat(layout: Layout, salt: number): void {
  let found: number | undefined
  try {
    found = fs.existsSync(layout.formatFile) ? readFormat(layout) : undefined
  } catch (error) {
    if (!(error instanceof FormatDamaged)) throw error
  }
  if (found === undefined) writeFormat(layout, salt)
  else if (found !== salt) throw new SetupError(`${layout.root} now holds another store.`)
}

/** Changes when the file is removed, replaced or written. */
export function formatStamp(layout: Layout): string {
  const stats = statIfThere(layout.formatFile)
  return `${inodeOf(stats)} ${stats?.size} ${stats?.mtimeMs}`
}
