import { randomBytes } from 'node:crypto'
import { stringify } from 'smol-toml'
import { tokenDigest } from '../auth/static-tokens.js'
import { parseDuration } from '../config/units.js'
import { validateSettings } from '../config/validate.js'
import { SetupError } from '../errors.js'
import { parseFlags, UsageError } from './flags.js'

const USAGE = `Usage: aria-cache token new [FLAGS]

  --name NAME              Shown in logs and recorded as the writer (default: ci)
  --scopes LIST            Of read, write, write-blobs and admin, with commas (default: read)
  --namespaces LIST        Such as main,pr/* (default: all)
  --read-namespaces LIST   For reading, instead of those
  --write-namespaces LIST  For writing, instead of those
  --expires WHEN           A span such as 90d, or a date such as 2030-01-31 (default: never)

The token goes to the client, and the entry, which holds only its hash, into the server's config.
`

const FLAGS = {
  name: { type: 'string', default: 'ci' },
  scopes: { type: 'string', default: 'read' },
  namespaces: { type: 'string' },
  'read-namespaces': { type: 'string' },
  'write-namespaces': { type: 'string' },
  expires: { type: 'string' },
} as const

export async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, FLAGS, USAGE, 1)
  if (positionals[0] !== 'new') throw new UsageError('the command is `token new`', USAGE)

  const token = `aria_${randomBytes(32).toString('base64url')}`
  const spanMs = parseDuration(values.expires ?? '')
  const given = {
    name: values.name,
    token_sha256: tokenDigest(token),
    scopes: values.scopes,
    namespaces: values.namespaces,
    read_namespaces: values['read-namespaces'],
    write_namespaces: values['write-namespaces'],
    expires: spanMs === undefined ? values.expires : new Date(Date.now() + spanMs),
  }
  const [checked] = validateSettings({ auth: { tokens: [given] } }).auth.tokens
  if ((checked?.expires ?? Infinity) <= Date.now())
    throw new SetupError('--expires is in the past.')
  const entry = stringify({
    ...given,
    ...checked,
    expires: checked?.expires === undefined ? undefined : new Date(checked.expires),
  })
  console.log(`Token, shown only now:\n\n${token}\n\nAdd to config.toml:\n\n[[auth.tokens]]`)
  console.log(entry.trimEnd())
  return 0
}
