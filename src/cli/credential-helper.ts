#!/usr/bin/env node
// aria-credential-helper: Bazel's protocol is in docs/sign-in.md.
import { text } from 'node:stream/consumers'
import { orUndefined, SetupError } from '../errors.js'
import { exitWith } from './exit.js'
import { parseFlags, UsageError } from './flags.js'
import { tokenFor } from './people/token-for-uri.js'

const USAGE = `Usage: bazel build --credential_helper=HOST=aria-credential-helper ...

Gives Bazel the token of \`aria-cache login\`, or in CI a job token for the job's OIDC token.
Bazel runs it as \`aria-credential-helper get\`, with {"uri": "..."} on its input.

  ARIA_CACHE_URL         In CI, the server, unless that is https://HOST
  ARIA_CACHE_AUTH_TOKEN  A token for that server. On GitHub Actions an OIDC token is asked for
  ARIA_CACHE_AUDIENCE    What to ask GitHub for (default: the server's URL without its path)
`

async function main(args: string[]): Promise<number> {
  const { positionals } = parseFlags(args, {}, USAGE, 1)
  if (positionals[0] !== 'get') throw new UsageError('its only command is `get`', USAGE)
  const input = await text(process.stdin)
  const uri = orUndefined(() => new URL(JSON.parse(input).uri))
  if (!uri) throw new SetupError('the input must be JSON with a "uri".')
  const { token, untilMs } = await tokenFor(uri, process.env)
  // Bazel takes no fraction of a second.
  const expires = new Date(untilMs).toISOString().replace(/\.\d+/, '')
  console.log(JSON.stringify({ headers: { Authorization: [`Bearer ${token}`] }, expires }))
  return 0
}

await exitWith(main(process.argv.slice(2)))
