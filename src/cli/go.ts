import { serveGo } from '../client/go/go-session.js'
import { warnOncePerBuild } from '../client/warnings.js'
import { orUndefined } from '../errors.js'
import { CLIENT_FLAGS_HELP, openTiers, parseClientFlags } from './client-flags.js'

const USAGE = `Usage: GOCACHEPROG="aria-cache go [FLAGS]" go build ...

Gives Go 1.24 and later the local and the shared cache. The go command starts it.

${CLIENT_FLAGS_HELP}
  --cache-readonly         ARIA_CACHE_READONLY    Upload nothing
  --cache-stats            ARIA_CACHE_STATS       Print the hits and misses at the end

Uploads go on in the background. At the end of a CI job, \`aria-cache flush\` waits for them.
`

export async function run(args: string[]): Promise<number> {
  const { options, showsStats } = parseClientFlags(args, USAGE)
  const say = (message: string): void => console.error(`aria-cache: ${message}`)
  const tiers = openTiers(options)
  const counts = await serveGo(tiers, process.stdin, process.stdout, say)
  const { pid, env } = process
  const print = (_: unknown, line: Buffer) => process.stderr.write(line)
  const [url, warning] = [options.remote ?? '', tiers.warning]
  if (warning) orUndefined(() => warnOncePerBuild(tiers.local, { pid, env, print }, url, warning))
  const { 'local-hit': local, 'remote-hit': remote, miss } = counts
  if (showsStats) say(`${local} local hits, ${remote} remote hits, ${miss} misses`)
  return 0
}
