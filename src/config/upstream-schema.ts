/** The [upstream] table. */
import type { z } from 'zod'
import { orUndefined, SetupError } from '../errors.js'
import { duration, flag, table, text, url } from './fields.js'
import { namespacePattern } from './names.js'
import { readTextFile } from './text-file.js'
import { tokenFault, unquoted } from './token-text.js'

function hasValidUser(given: string): boolean {
  const { username, password } = new URL(given)
  return orUndefined(() => decodeURIComponent(`${username}:${password}`) !== '') ?? false
}

export const upstream = table({
  url: url
    .refine((given) => !/[?#]/.test(given), 'cannot have a ? or a #')
    .refine(hasValidUser, 'must have each % in its user and password written as %25')
    .optional(),
  token: text
    .overwrite(unquoted)
    .refine((given) => !tokenFault(given), { error: ({ input }) => tokenFault(String(input)) })
    .optional(),
  token_file: text.optional(),
  namespace: namespacePattern
    .refine(
      (given) => given === '*' || !given.includes('*'),
      'must name one namespace, or be "*" for all',
    )
    .prefault(''),
  write: flag.prefault(false),
  max_age: duration().prefault('1m'),
})
  .refine(({ token, token_file }) => !token || !token_file, {
    path: ['token'],
    error: 'cannot be set together with token_file',
  })
  .refine(({ url, token, token_file, write }) => url || !(token || token_file || write), {
    path: ['url'],
    error: 'is missing, and the other keys of [upstream] need it',
  })

/** It reads the file anew. */
export function upstreamToken({
  token,
  token_file,
}: z.output<typeof upstream>): string | undefined {
  if (!token_file) return token
  const filed = unquoted(readTextFile(token_file, 'upstream.token_file'))
  const fault = tokenFault(filed)
  if (fault) throw new SetupError(`upstream.token_file ${fault}.`)
  return filed
}
