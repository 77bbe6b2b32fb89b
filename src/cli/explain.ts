import { Journal } from '../client/journal.js'
import { localCacheOf } from '../client/options.js'
import { SERVER_FLAGS, SERVER_FLAGS_HELP } from './admin-api.js'
import { parseClientFlags, takesNextWord } from './client-flags.js'
import { explainBuild } from './explain-build.js'
import { parseFlags, UsageError } from './flags.js'
import { printable } from './printable.js'

const USAGE = `Usage: aria-cache explain [--cache-local=DIR]
       aria-cache explain BUILD_ID [FLAGS]
       aria-cache explain --this-build [FLAGS]

Without a build, says why the last command that did not hit had to run.
With one, prints its root causes. BUILD_ID may also be the URL of the build's page.

  --this-build        The build of aria-run: ARIA_CACHE_BUILD_ID, or else this CI job
${SERVER_FLAGS_HELP.replace('the admin scope', 'the read scope')}

Without --url or ARIA_CACHE_URL, it asks the host of --cache-remote or ARIA_CACHE_REMOTE.
Exits with 0 if it has explained the build, 1 if there is none, and 2 if it cannot tell.
`

const FLAGS = { ...SERVER_FLAGS, 'this-build': { type: 'boolean' } } as const
/** So that a job can give the same flags as to `aria-run`. */
const CLIENT_FLAGS = {
  'cache-remote': { type: 'string' },
  'cache-auth': { type: 'string' },
} as const

export async function run(args: string[]): Promise<number> {
  const isOfBuild = args.some((arg, at) =>
    arg.startsWith('-')
      ? Object.hasOwn(FLAGS, arg.replace(/^--|=.*/gs, ''))
      : !takesNextWord(args[at - 1] ?? ''),
  )
  if (!isOfBuild) return explainLastMiss(args)
  const { values, positionals } = parseFlags(args, { ...FLAGS, ...CLIENT_FLAGS }, USAGE, 1)
  const [named] = positionals
  if (Boolean(named?.trim()) === Boolean(values['this-build']))
    throw new UsageError('name a build, or else give --this-build', USAGE)
  const token = values.token ?? values['cache-auth']
  return explainBuild(named, { ...values, token }, values['cache-remote'])
}

function explainLastMiss(args: string[]): number {
  const miss = new Journal(localCacheOf(parseClientFlags(args, USAGE).options)).lastMiss()
  const lines = miss
    ? [
        miss.command.join(' '),
        miss.outcome === 'miss' ? 'missed:' : 'was not cached:',
        ...miss.reasons.map((reason) => `  ${reason}`),
      ]
    : ['No command has missed yet.']
  for (const line of lines) console.log(printable(line))
  return 0
}
