import fs from 'node:fs'
import { statIfThere } from '../../system/if-there.js'
import { Uncacheable } from '../uncacheable.js'
import type { Workspace } from '../workspace.js'
import { isSpecial } from './file-view.js'

const MAX_ARGFILES = 256
const MAX_ARGFILE_BYTES = 16 * 1024 * 1024

/** Splits as GCC does: at white space, with either quote, and a backslash that escapes anything. */
export function splitArguments(text: string): string[] {
  const args: string[] = []
  let [current, quote]: (string | undefined)[] = []
  for (let at = 0; at < text.length; at++) {
    const character = text.charAt(at)
    if (character === '\\') {
      current = (current ?? '') + text.charAt(++at)
    } else if (quote ? character === quote : character === '"' || character === "'") {
      quote = quote ? undefined : character
      current ??= ''
    } else if (quote || !/[ \t-\r]/.test(character)) {
      current = (current ?? '') + character
    } else if (current !== undefined) {
      args.push(current)
      current = undefined
    }
  }
  return current === undefined ? args : [...args, current]
}

export interface Expanded {
  args: string[]
  /** The argfiles, with those that are absent. */
  files: string[]
}

/** Replaces each `@file` by its arguments, at any depth. */
export function expandArgfiles(args: readonly string[], workspace: Workspace): Expanded {
  const files: string[] = []
  const expand = (arg: string): string[] => {
    if (!arg.startsWith('@') || arg === '@') return [arg]
    const file = workspace.locate(arg.slice(1))
    if (isSpecial(file)) throw new Uncacheable(`${arg} is a device or a descriptor`)
    const stat = statIfThere(file)
    if (stat?.isDirectory()) return [arg]
    if (files.push(file) > MAX_ARGFILES)
      throw new Uncacheable(`${arg} includes itself, or too many others`)
    if (!stat) return [arg]
    if (!stat.isFile() || stat.size > MAX_ARGFILE_BYTES)
      throw new Uncacheable(`${arg} is not a file of up to 16 MiB`)
    const text = fs.readFileSync(file, 'utf8')
    if (/^\ufeff|\ufffd|\0/.test(text))
      throw new Uncacheable(`${arg} is not plain UTF-8, which tools read differently`)
    return splitArguments(text).flatMap(expand)
  }
  return { args: args.flatMap(expand), files }
}
