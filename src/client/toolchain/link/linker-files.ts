/** Looks into the files that a linker reads, for the further files that they lead to. */
import fs from 'node:fs'
import { parseDepfile } from '../../keys/depfile.js'
import { ELF_MAGIC, startOf } from '../../keys/tool.js'
import { searchFile } from '../../search-file.js'
import { Uncacheable } from '../../uncacheable.js'
import { runPathsOf } from '../run-paths.js'

export class LinkerFile {
  /** The link would compile it, with an assembler that may read anything. */
  hasLtoCode = false
  /** Of a shared library. */
  runPaths: string[] = []
  /** Of a thin archive, from its folder. */
  members: string[] = []
  /** Of a script: every word that could name a file, and the folders of its SEARCH_DIR. */
  words: string[] = []
  searchDirs: string[] = []
}

const BITCODE = 'BC\xc0\xde'
const MAX_TEXT_BYTES = 64 * 1024 * 1024

export function examineLinkerFile(file: string): LinkerFile {
  const found = new LinkerFile()
  const start = startOf(file, 18)
  // Bitcode in an archive follows its member's header.
  const marks = [Buffer.from('.gnu.lto_.opts'), Buffer.from(`\`\n${BITCODE}`, 'latin1')]
  if (start.startsWith(BITCODE)) return { ...found, hasLtoCode: true }
  const isShared = start.startsWith(ELF_MAGIC) && start.slice(16).includes('\x03')
  if (isShared) return { ...found, runPaths: runPathsOf(file) }
  const hasMark = (part: Buffer): boolean => marks.some((mark) => part.includes(mark))
  if (start.startsWith(ELF_MAGIC) || start.startsWith('!<arch>\n'))
    return { ...found, hasLtoCode: searchFile(file, hasMark) }

  if (fs.statSync(file).size > MAX_TEXT_BYTES)
    throw new Uncacheable(`${file} is too large for a linker script`)
  const bytes = fs.readFileSync(file)
  if (start.startsWith('!<thin>\n')) return { ...found, members: thinMembers(bytes) }
  const text = bytes.toString().replace(/\/\*[\s\S]*?\*\//g, ' ')
  const wordsAfter = (command: RegExp): string[] =>
    [...text.matchAll(command)].flatMap(([, list = '']) =>
      [...list.matchAll(/"([^"]*)"|[^\s(),;]+/g)].map(([word, quoted]) => quoted ?? word),
    )
  return {
    ...found,
    words: wordsAfter(
      /\b(?:INPUT|GROUP|STARTUP|INCLUDE)\b\s*(\((?:[^()]|\([^()]*\))*\)|"[^"]*"|\S+)/g,
    ),
    searchDirs: wordsAfter(/\bSEARCH_DIR\s*\(([^)]*)\)/g),
  }
}

/** A thin archive holds only its symbols and the table of its members' names. */
function thinMembers(archive: Buffer): string[] {
  for (let at = 8; at + 60 <= archive.length; ) {
    const header = archive.toString('latin1', at, at + 60)
    const size = Number(header.slice(48, 58))
    if (header.startsWith('// '))
      return archive
        .toString('utf8', at + 60, at + 60 + size)
        .split('/\n')
        .slice(0, -1)
    if (!/^\/(?: |SYM64)/.test(header) || !(size >= 0)) break
    at += 60 + size + (size % 2)
  }
  if (archive.length > 8) throw new Uncacheable('it links a thin archive that we cannot read')
  return []
}

/** ld and gold write a name on each line as it is, and lld escapes it for Make. */
export function parseLinkerDepfile(text: string): string[] {
  const [rule = ''] = text.split('\n\n')
  const lines = rule.split('\n').slice(1)
  if (!lines[0]?.startsWith('  ')) return parseDepfile(rule)
  return [...new Set(lines.filter(Boolean).map((line) => line.slice(2).replace(/ \\$/, '')))]
}
