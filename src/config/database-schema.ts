/** The [database] and [builds] tables. */
import type { z } from 'zod'
import { SetupError } from '../errors.js'
import { duration, size, table, text } from './fields.js'
import { readTextFile } from './text-file.js'
import { unquoted } from './token-text.js'

const NO_URL =
  'must be a URL that starts with postgres://, with any /, ?, # or @ in its password percent-encoded'

/** A part of a password that is not encoded would pass for the host, which errors name. */
function isPostgres(url: string): boolean {
  const isPlain = /^postgres(?:ql)?:\/\/[^\s/?#]*(?:[/?][^\s@#]*)?$/.test(url)
  // With a socket, the host is in the query.
  return isPlain && URL.canParse(url.replace('@/', '@localhost/'))
}

export const database = table({
  url: text.overwrite(unquoted).refine(isPostgres, NO_URL).optional(),
  url_file: text.optional(),
}).refine(({ url, url_file }) => !url || !url_file, {
  path: ['url'],
  error: 'cannot be set together with url_file',
})

export const builds = table({
  retention: duration().prefault('30d'),
  max_size: size(2 ** 20).optional(),
})

export function databaseUrl({ url, url_file }: z.output<typeof database>): string | undefined {
  if (!url_file) return url
  const filed = unquoted(readTextFile(url_file, 'database.url_file'))
  if (!isPostgres(filed)) throw new SetupError(`what is in database.url_file ${NO_URL}.`)
  return filed
}

export function hasPostgres({ url, url_file }: z.output<typeof database>): boolean {
  return url !== undefined || url_file !== undefined
}
