/** Reads the command line of `aria-cache run` and `aria-run`, and words what they report. */
import { isInConfigure } from '../client/autoconf.js'
import type { RunResult } from '../client/cached-run.js'
import type { Variables } from '../client/caller.js'
import type { Action } from '../client/keys/plan.js'
import {
  CLIENT_FLAGS_HELP,
  type ClientFlags,
  parseClientFlags,
  takesNextWord,
} from './client-flags.js'
import { UsageError } from './flags.js'
import { printable } from './printable.js'

const USAGE = `Usage: aria-cache run [FLAGS] -- COMMAND...
       aria-run [FLAGS] [--] COMMAND...

Runs COMMAND, or restores what it produced before. aria-run does so without waiting for Node to start.
For compiles and links with gcc and clang, and for ar, inputs and outputs are inferred. Any other
command declares its outputs, and what it reads is observed with strace:

  --output PATH    A file or folder that it writes. Repeatable
  --input PATH     A file or folder for the key, beside what is observed. Repeatable
  --env NAME       A variable for the key, beside those that it names. Repeatable
  --depfile PATH   A file that it writes, naming further inputs as a Makefile rule

${CLIENT_FLAGS_HELP}
  --cache-readonly         ARIA_CACHE_READONLY    Upload no results
  --cache-verify[=RATE]    ARIA_CACHE_VERIFY      Rebuild and compare this share of hits (bare: 0.1)
  --cache-stats            ARIA_CACHE_STATS       Print what happened
  --root DIR               ARIA_CACHE_ROOT        Paths in keys start here (default: the git root)
  --cache-keep-root        ARIA_CACHE_KEEP_ROOT   Leave the root's path in __FILE__ and debug info
  --cache-keep-date        ARIA_CACHE_KEEP_DATE   Leave the date and the time zone as they are
  --cache-keep-env         ARIA_CACHE_KEEP_ENV    Put every variable in the key, and pass it to a compiler
  --cache-trust-declared   ARIA_CACHE_TRUST_DECLARED  Do not observe: cache by the declarations alone

A compile or a trusted command that misses can run on a build farm:

  --cache-executor=URL            ARIA_CACHE_EXECUTOR             grpc[s]://HOST:PORT[/INSTANCE]
  --cache-executor-auth=TOKEN     ARIA_CACHE_EXECUTOR_AUTH_TOKEN  Its own token
  --cache-executor-headers=LIST   ARIA_CACHE_EXECUTOR_HEADERS     NAME=VALUE,NAME=VALUE...
  --cache-executor-platform=LIST  ARIA_CACHE_EXECUTOR_PLATFORM    NAME=VALUE,NAME=VALUE...
  --cache-executor-timeout=TIME   ARIA_CACHE_EXECUTOR_TIMEOUT     Then it runs here (default: 5m)
  --cache-executor-ca=FILE        ARIA_CACHE_EXECUTOR_CA          The authorities to trust
  --cache-executor-cert=FILE      ARIA_CACHE_EXECUTOR_CERT        A client certificate
  --cache-executor-key=FILE       ARIA_CACHE_EXECUTOR_KEY         Its key
`

export interface RunRequest extends Omit<ClientFlags, 'declared'> {
  action: Action
}

/** Our flags are the words before `--`, or before the first word that is no flag. */
export function flagsOf(args: readonly string[]): string[] {
  let end = 0
  for (let arg = args[0]; arg?.startsWith('-') && arg !== '--'; arg = args[end])
    end += takesNextWord(arg) && args[end + 1] !== '--' ? 2 : 1
  return args.slice(0, end)
}

export function parseRunRequest(
  args: readonly string[],
  env: Variables,
  needsSeparator: boolean,
): RunRequest {
  const flags = flagsOf(args)
  const { declared, ...settings } = parseClientFlags(flags, USAGE, env)
  const hasSeparator = args[flags.length] === '--'
  const command = args.slice(flags.length + (hasSeparator ? 1 : 0))
  if (!command[0]) throw new UsageError('name a command after --', USAGE)
  if (needsSeparator && !hasSeparator)
    throw new UsageError(
      `put -- before the command: aria-cache run -- ${printable(command[0])} ...`,
      USAGE,
    )
  // libtool's checks take any message for an option that failed.
  const showsStats = settings.showsStats && !isInConfigure(env)
  return { ...settings, showsStats, action: { command, ...declared } }
}

/** The lines for stderr after a run. */
export function reportOf(result: RunResult, showsStats: boolean): string {
  const lines: string[] = []
  if (result.differingOutputs.length > 0) {
    const outputs = result.differingOutputs.join(', ')
    lines.push(`a cached result differs from its rebuild in ${outputs}. Keeping the rebuild.`)
  }
  if (showsStats) {
    const told = result.reasons.filter(
      (reason, at) => at < 5 || /^not (?:stored|uploaded):/.test(reason),
    )
    const detail = told.join('; ') || `${result.savedMs} ms saved`
    lines.push(`${result.outcome.replace('-', ' ')} (${detail})`)
  }
  return lines.map((line) => `aria-cache: ${printable(line)}\n`).join('')
}
