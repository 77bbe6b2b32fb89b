import fs from 'node:fs'
import { orUndefined, SetupError, systemCode } from '../errors.js'

const MAX_FILE_BYTES = 16 * 1024 * 1024
const REASONS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EACCES: 'permission is denied',
  EISDIR: 'it is a folder',
}

const NOT_TEXT = 'it is neither UTF-8 nor UTF-16. Save it as UTF-8'
const NO_MARK = 'it looks like UTF-16 without a byte-order mark. Save it as UTF-8'

/** Reads a file that a person saved. `setting` names what asked for it, in errors. */
export function readTextFile(file: string, setting: string, ifNotText = NOT_TEXT): string {
  const failure = (reason: string) => new SetupError(`${setting}: cannot read ${file}: ${reason}`)
  let bytes: Buffer
  try {
    if (fs.statSync(file).size > MAX_FILE_BYTES) throw failure('it is over 16 MiB')
    bytes = fs.readFileSync(file)
  } catch (error) {
    const code = systemCode(error)
    throw typeof code === 'string' ? failure(REASONS[code] ?? code) : error
  }
  if (bytes.subarray(0, 2).includes(0)) throw failure(NO_MARK)
  const text = decodeText(bytes)
  if (text === undefined) throw failure(ifNotText)
  return text
}

/** What can be made of a file whose bytes need not all be text. Undefined if it cannot be read. */
export function readDamagedFile(file: string): string | undefined {
  return orUndefined(() => {
    const stats = fs.statSync(file)
    if (!stats.isFile() || stats.size > MAX_FILE_BYTES) return undefined
    // Zero bytes would hide all that a file in UTF-16 without a mark still lists.
    return decodeText(fs.readFileSync(file), false)?.replaceAll('\0', '')
  })
}

/** Decodes UTF-8, or UTF-16 that has a byte-order mark. Every line end becomes `\n`. */
export function decodeText(bytes: Buffer, fatal = true): string | undefined {
  const decoder = new TextDecoder(encodingOf(bytes), { fatal })
  return orUndefined(() => decoder.decode(bytes))?.replace(/\r+\n?/g, '\n')
}

function encodingOf([first, second]: Buffer): string {
  if (first === 0xff && second === 0xfe) return 'utf-16le'
  if (first === 0xfe && second === 0xff) return 'utf-16be'
  return 'utf-8'
}
