import { parse, TomlError } from 'smol-toml'
import { orUndefined } from '../../errors.js'

/** The key under which a table gets its lines that are not TOML. */
export const UNREAD = 'unread lines'
/** A line with `=` is a key of the table that it is in, whatever it starts with. */
const BEFORE_HEADER = /^(?=[ \t]*\[[^=#\n]*(?:#.*)?$)/m
/** Each takes another pass over the file. */
const MAX_CLASHES = 20

/**
 * Reads TOML that may have syntax errors. An error spoils only its own table, which then has a key
 * that no schema takes. Undefined for a text in which too many tables clash.
 */
export function salvageToml(text: string): Record<string, unknown> | undefined {
  const whole = orUndefined(() => parse(text))
  if (whole) return whole
  const sections = text
    .split(BEFORE_HEADER)
    .map((section, at) => (isToml(section) ? section : salvaged(section, at)))
  for (let clashes = 0; clashes <= MAX_CLASHES; clashes++) {
    try {
      return parse(sections.join(''))
    } catch (error) {
      if (!(error instanceof TomlError)) throw error
      // Each is TOML by itself, so this one defines what an earlier one has.
      const at = sectionWithLine(sections, error.line)
      sections[at] = setAside(sections[at] ?? '', at)
    }
  }
  return undefined
}

function isToml(text: string): boolean {
  return orUndefined(() => parse(text)) !== undefined
}

function salvaged(section: string, at: number): string {
  const lines = section.split('\n')
  // Without their header, the keys would join the table before.
  if (/^\s*\[/.test(section) && !isToml(lines[0] ?? '')) return setAside(section, at)
  let sound = ''
  const unread = lines.filter((line) => {
    const isSound = isToml(`${sound}${line}\n`)
    if (isSound) sound += `${line}\n`
    return !isSound
  })
  return sound + unreadLine(unread.join('\n'))
}

function setAside(section: string, at: number): string {
  return `["${UNREAD} ${at}"]\n${unreadLine(section)}`
}

/** A list within a list is not even a claim's value. */
function unreadLine(text: string): string {
  return `"${UNREAD}" = [[${JSON.stringify(text.replaceAll('\x7f', ' '))}]]\n`
}

function sectionWithLine(sections: string[], line: number): number {
  let lines = 0
  const at = sections.findIndex((section) => {
    lines += section.split('\n').length - 1
    return lines >= line
  })
  return at === -1 ? sections.length - 1 : at
}
