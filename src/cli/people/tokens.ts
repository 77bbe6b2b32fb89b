import type { Done, PeoplePage, TokensPage } from '../../admin/schemas/people.js'
import { SetupError } from '../../errors.js'
import { askOnce, SERVER_FLAGS, SERVER_FLAGS_HELP, type ServerFlags } from '../admin-api.js'
import { parseFlags, UsageError } from '../flags.js'
import { printable, printableJson } from '../printable.js'
import { namedServer } from './server-place.js'

const USAGE = `Usage: aria-cache token list [--person NAME] [FLAGS]
       aria-cache token revoke ID [FLAGS]
       aria-cache token revoke --person NAME [FLAGS]

Lists or revokes your own tokens, or anybody's if you have the admin scope in every namespace.
\`revoke --person\` shuts a person out: it ends their tokens and sessions, and refuses their sign-ins.

${SERVER_FLAGS_HELP.replace('With the admin scope', 'In place of your login')}

Without --url or ARIA_CACHE_URL, it first takes the only server that has a login.
`

const FLAGS = { ...SERVER_FLAGS, person: { type: 'string' } } as const

export async function list(args: string[]): Promise<number> {
  const { values } = parseFlags(args, FLAGS, USAGE)
  const server = { ...values, url: namedServer(values.url) }
  const query = new URLSearchParams()
  if (values.person !== undefined) query.set('person', await idOf(server, values.person))
  const tokens: TokensPage['tokens'] = []
  for (;;) {
    const page = await askOnce<TokensPage>(server, `tokens?${query}`)
    tokens.push(...page.tokens)
    if (!page.next) break
    query.set('cursor', page.next)
  }
  console.log(values.json ? printableJson({ tokens }) : tableOf(tokens))
  return 0
}

export async function revoke(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, FLAGS, USAGE, 1)
  const [id] = positionals
  if (Boolean(id) === Boolean(values.person))
    throw new UsageError("name a token's id, or else give --person", USAGE)
  const server = { ...values, url: namedServer(values.url) }
  const done = id
    ? await askOnce<Done>(server, `tokens/${encodeURIComponent(id)}`, { method: 'DELETE' })
    : await askOnce<Done>(server, `people/${await idOf(server, values.person ?? '')}/shut-out`, {
        method: 'PUT',
      })
  const line = id ? `Revoked "${done.name}".` : `Shut ${done.name} out.`
  console.log(values.json ? printableJson(done) : printable(line))
  return 0
}

/** An id stands for itself, since two people may have had one name. */
async function idOf(server: ServerFlags, name: string): Promise<string> {
  if (/^[0-9a-f]{32}$/.test(name)) return name
  const { people } = await askOnce<PeoplePage>(server, `people?${new URLSearchParams({ name })}`)
  const ids = people.map(({ id }) => encodeURIComponent(id))
  if (ids[0] && ids.length === 1) return ids[0]
  throw new SetupError(
    ids.length === 0
      ? `nobody has signed in as ${printable(name)}.`
      : `several people have that name. Give one of these ids in its place: ${ids.join(', ')}.`,
  )
}

function tableOf(tokens: TokensPage['tokens']): string {
  const timeOf = (ms: number | null) =>
    ms ? `${new Date(ms).toISOString().slice(0, 16)}Z` : 'none'
  const head = ['ID', 'PERSON', 'SCOPES', 'LAST USE', 'EXPIRES', 'NAME']
  const rows = tokens.map(({ id, person, scopes, lastUsedMs, expiresMs, name }) =>
    [id, person, scopes?.join() ?? 'all', timeOf(lastUsedMs), timeOf(expiresMs), name].map(
      printable,
    ),
  )
  const widths = head.map((title, at) =>
    rows.reduce((most, row) => Math.max(most, row[at]?.length ?? 0), title.length),
  )
  const lineOf = (row: string[]) => row.map((cell, at) => cell.padEnd(widths[at] ?? 0)).join('  ')
  return [head, ...rows].map((row) => lineOf(row).trimEnd()).join('\n')
}
