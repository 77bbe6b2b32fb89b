/** The three variables that hold lists of tokens, and the files that can stand for them. */
import fs from 'node:fs'
import path from 'node:path'
import { messageOf, SetupError } from '../errors.js'
import type { Scope } from './permissions.js'
import { readTextFile } from './text-file.js'
import { unquoted } from './token-text.js'

const LISTS: { variable: string; label: string; scopes: Scope[] }[] = [
  { variable: 'ARIA_CACHE_RW_TOKENS', label: 'rw', scopes: ['read', 'write'] },
  { variable: 'ARIA_CACHE_RO_TOKENS', label: 'ro', scopes: ['read'] },
  { variable: 'ARIA_CACHE_ADMIN_TOKENS', label: 'admin', scopes: ['read', 'admin'] },
]

/** An empty one counts too: that is what a script passes on when its secret is missing. */
export function hasTokenVariable(env: NodeJS.ProcessEnv): boolean {
  return LISTS.some(({ variable }) => env[variable] !== undefined)
}

/** The entries of `auth.tokens` that the variables stand for. */
export function tokensInVariables(env: NodeJS.ProcessEnv) {
  return LISTS.flatMap(({ variable, label, scopes }) =>
    // Quotes may be around the list, a line of it, or a token.
    unquoted(env[variable] ?? '')
      .split('\n')
      .flatMap((line) => unquoted(line).split(','))
      .map(unquoted)
      .filter((token) => token !== '')
      .map((token, at) => ({ name: `env-${label}-${at + 1}`, token, scopes })),
  )
}

export function tokenFilesIn(dir: string): string[] {
  return LISTS.map(({ variable }) => path.join(dir, variable))
}

/** The same for `auth.tokens_dir`, where each variable is a file, as in a mounted Secret. */
export function tokensInFolder(dir: string) {
  let names: string[]
  try {
    names = fs.readdirSync(dir)
  } catch (error) {
    throw new SetupError(`auth.tokens_dir: cannot read ${dir} (${messageOf(error)})`)
  }
  return LISTS.filter(({ variable }) => names.includes(variable)).flatMap(({ variable: list }) => {
    const text = readTextFile(path.join(dir, list), 'auth.tokens_dir')
    return tokensInVariables({ [list]: text }).map((entry) => ({ ...entry, list }))
  })
}
