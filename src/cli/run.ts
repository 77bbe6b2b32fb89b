import { CLIENT_FLAGS_HELP, openBuildCache, parseClientFlags } from './client-flags.js'
import { UsageError } from './flags.js'
import { printable } from './printable.js'

const USAGE = `Usage: aria-cache run [FLAGS] -- COMMAND...

Runs COMMAND, or restores what it produced before. For gcc and clang compiles and for ar, inputs and
outputs are inferred. Any other command declares them:

  --input PATH     A file or folder that it reads, or whose absence matters. Repeatable
  --output PATH    A file or folder that it writes. Repeatable
  --env NAME       A variable that it needs. Repeatable
  --depfile PATH   A file that it writes, naming further inputs as a Makefile rule

${CLIENT_FLAGS_HELP}
  --cache-readonly         ARIA_CACHE_READONLY    Upload no results
  --cache-verify[=RATE]    ARIA_CACHE_VERIFY      Rebuild and compare this share of hits (bare: 0.1)
  --cache-stats            ARIA_CACHE_STATS       Print what happened
  --root DIR               ARIA_CACHE_ROOT        Paths in keys start here (default: the git root)
`

export async function run(args: string[]): Promise<number> {
  const separator = args.includes('--') ? args.indexOf('--') : args.length
  const { options, showsStats, declared } = parseClientFlags(args.slice(0, separator), USAGE)
  const command = args.slice(separator + 1)
  if (!command[0]) throw new UsageError('name a command after --', USAGE)

  const result = await openBuildCache(options).run({ command, ...declared })
  const say = (line: string): void => console.error(`aria-cache: ${printable(line)}`)
  if (result.differingOutputs.length > 0) {
    say(
      `a cached result differs from its rebuild in ${result.differingOutputs.join(', ')}. Keeping the rebuild.`,
    )
  }
  if (showsStats) {
    const detail = result.reasons.slice(0, 5).join('; ') || `${result.savedMs} ms saved`
    say(`${result.outcome.replace('-', ' ')} (${detail})`)
  }
  return result.exitCode
}
