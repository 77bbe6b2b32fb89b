/** A declared command gets every variable. Its key has those whose names it could have come by. */

import { blake3Of } from '../../content/blake3.js'
import { statIfThere } from '../../system/if-there.js'
import { searchFile } from '../search-file.js'
import { isWithin, markRoot } from '../workspace.js'
import type { Planning } from './plan.js'
import { PLACES, SESSION, withoutJobFlags } from './variables.js'

export interface Naming {
  /** All that the command gets. */
  env: Readonly<Record<string, string>>
  /** Its arguments. */
  words: readonly string[]
  isDeclared(name: string): boolean
}

/** A file that is read or run. */
export interface Source {
  file: string
  hash: string
}

/** A search of a larger file is worth a record of its own. */
const LARGE_BYTES = 256 * 1024
const HOME_MARK = '/@aria-home@'

/** With marks for the root and the home. */
export function portable(text: string, { workspace, caller }: Planning): string {
  const { HOME = '' } = caller.env
  const marked = workspace.withoutAnyRoot(text)
  return HOME.startsWith('/') ? markRoot(marked, HOME, HOME_MARK) : marked
}

export function keyedVariables(
  { env, words, isDeclared }: Naming,
  sources: readonly Source[],
  planning: Planning,
): Record<string, string> {
  const { root } = planning.workspace
  const names = Object.keys(env)
    .filter((name) => !PLACES.test(name))
    .sort()
  const sought = [...new Set(names.flatMap((name) => [name, ...prefixesOf(name)]))]
  const isOwn = ({ file }: Source): boolean =>
    isWithin(root, file) && !file.includes('/node_modules/')
  const inOwn = new Set([
    ...wordsInText(words.join('\n'), sought, false),
    ...wordsIn(sources.filter(isOwn), sought, planning),
  ])
  const others = sources.filter((one) => !isOwn(one))
  const inOthers = new Set(wordsIn(others, sought, planning))
  const keyed: Record<string, string> = {}
  for (const [name, value] of Object.entries(env)) {
    const isIn = (found: Set<string>) => [name, ...prefixesOf(name)].some((one) => found.has(one))
    const isNamed = planning.keeps.env || isIn(inOwn) || (!SESSION.test(name) && isIn(inOthers))
    if (!isDeclared(name) && (PLACES.test(name) || !isNamed)) continue
    const isMakes = name === 'MAKEFLAGS' || name === 'MFLAGS'
    const decisive = isMakes ? withoutJobFlags(value) : value
    if (decisive || !isMakes) keyed[name] = portable(decisive, planning)
  }
  return keyed
}

/** A program may take all the variables that start with `APP_`. */
function prefixesOf(name: string): string[] {
  return [...name.matchAll(/(?<=..)_(?=.)/g)].map(({ index }) => name.slice(0, index + 1))
}

/** Those of the words that occur in any of the files. The answer is kept. */
export function wordsIn(
  sources: readonly Source[],
  words: readonly string[],
  planning: Planning,
): string[] {
  const { memory, local } = planning
  if (sources.length === 0) return []
  const id = blake3Of(`${JSON.stringify(words)} in ${sources.map(({ hash }) => hash)}`)
  let found = (memory.findings.get(id) ?? JSON.parse(local.readRecord('memo', id) ?? 'null')) as
    | string[]
    | null
  if (!found) {
    const isLarge = ({ file }: Source): boolean => (statIfThere(file)?.size ?? 0) > LARGE_BYTES
    const all = new Set<string>()
    for (const source of sources) {
      const left = words.filter((word) => !all.has(word))
      const inOne =
        sources.length > 1 && isLarge(source)
          ? wordsIn([source], words, planning)
          : wordsInFile(source.file, left)
      for (const word of inOne) all.add(word)
    }
    found = [...all]
    local.writeRecord('memo', id, JSON.stringify(found))
  }
  memory.findings.set(id, found)
  return found
}

function wordsInFile(file: string, words: readonly string[]): string[] {
  const found: string[] = []
  let isBinary = false
  searchFile(file, (bytes) => {
    isBinary ||= bytes.includes(0)
    const left = words.filter((word) => !found.includes(word) && !(isBinary && word.endsWith('_')))
    found.push(...wordsInText(bytes.toString('latin1'), left, isBinary))
    return false
  })
  return found
}

/** In a binary any occurrence counts, since linkers join strings and share their ends. */
export function wordsInText(text: string, words: readonly string[], isBinary: boolean): string[] {
  const left = new Set(words)
  for (let from = 0; left.size > 0; ) {
    const any = [...left].map((word) => word.replace(/\W/g, '\\$&')).join('|')
    const pattern = new RegExp(isBinary ? any : `(?<!\\w)(?:${any})(?!\\w)`, 'g')
    pattern.lastIndex = from
    const match = pattern.exec(text)
    if (!match) break
    left.delete(match[0])
    from = match.index
  }
  return words.filter((word) => !left.has(word))
}
