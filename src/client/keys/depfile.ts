import fs from 'node:fs'
import { Uncacheable } from '../uncacheable.js'
import type { Workspace } from '../workspace.js'

/** A name, in which a backslash escapes a space or `#`, or the `:` that ends a rule's targets. */
const TOKEN = /:(?=[ \t]|$)|(?:\\[ \t#:]|:(?![ \t]|$)|[^ \t:#])+|#.*/g

/** The prerequisites of all rules in a Makefile fragment, as compilers write them. */
export function parseDepfile(text: string): string[] {
  const names = new Set<string>()
  for (const line of text
    .replace(/^\ufeff/, '')
    .replace(/\\\r?\n/g, ' ')
    .split(/\r?\n/)) {
    const tokens = (line.match(TOKEN) ?? []).filter((token) => !token.startsWith('#'))
    if (tokens.length === 0) continue
    const colon = tokens.indexOf(':')
    if (colon === -1) throw new Uncacheable('the depfile has a line that is no rule')
    for (const token of tokens.slice(colon + 1)) {
      if (token !== '|') names.add(token.replace(/\\([ \t#:])/g, '$1').replaceAll('$$', '$'))
    }
  }
  return [...names]
}

/** The same for a file, as absolute paths. */
export function readDepfile(file: string | undefined, workspace: Workspace): string[] {
  return parseDepfile(file ? fs.readFileSync(file, 'utf8') : '').map((one) => workspace.locate(one))
}
