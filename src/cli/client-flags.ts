import fs from 'node:fs'
import path from 'node:path'
import type { Variables } from '../client/caller.js'
import {
  EXPECTED_HEADERS,
  EXPECTED_URL,
  type ExecutorOptions,
  parseExecutorUrl,
  parseHeaders,
  parsePairs,
} from '../client/executor/settings.js'
import { type BuildCacheOptions, tiersOf } from '../client/options.js'
import type { Resident, Tiers } from '../client/tiers/tiers.js'
import { tokenFault, unquoted } from '../config/token-text.js'
import { parseDuration, parseSize, parseSwitch } from '../config/units.js'
import { messageOf, SetupError } from '../errors.js'
import { parseFlags } from './flags.js'

/** Each flag of the client commands, with its variable. */
const VARIABLES = {
  'cache-local': 'ARIA_CACHE_LOCAL',
  'cache-local-size': 'ARIA_CACHE_LOCAL_SIZE',
  'cache-remote': 'ARIA_CACHE_REMOTE',
  'cache-auth': 'ARIA_CACHE_AUTH_TOKEN',
  'cache-readonly': 'ARIA_CACHE_READONLY',
  'cache-verify': 'ARIA_CACHE_VERIFY',
  'cache-stats': 'ARIA_CACHE_STATS',
  'cache-keep-root': 'ARIA_CACHE_KEEP_ROOT',
  'cache-keep-date': 'ARIA_CACHE_KEEP_DATE',
  'cache-keep-env': 'ARIA_CACHE_KEEP_ENV',
  'cache-trust-declared': 'ARIA_CACHE_TRUST_DECLARED',
  'cache-executor': 'ARIA_CACHE_EXECUTOR',
  'cache-executor-auth': 'ARIA_CACHE_EXECUTOR_AUTH_TOKEN',
  'cache-executor-headers': 'ARIA_CACHE_EXECUTOR_HEADERS',
  'cache-executor-platform': 'ARIA_CACHE_EXECUTOR_PLATFORM',
  'cache-executor-timeout': 'ARIA_CACHE_EXECUTOR_TIMEOUT',
  'cache-executor-ca': 'ARIA_CACHE_EXECUTOR_CA',
  'cache-executor-cert': 'ARIA_CACHE_EXECUTOR_CERT',
  'cache-executor-key': 'ARIA_CACHE_EXECUTOR_KEY',
  root: 'ARIA_CACHE_ROOT',
} as const
type Name = keyof typeof VARIABLES

/** What the flags whose value is optional mean without one. */
const BARE: Record<string, string> = {
  '--cache-local': '',
  '--cache-verify': '0.1',
  '--cache-readonly': 'true',
  '--cache-stats': 'true',
  '--cache-keep-root': 'true',
  '--cache-keep-date': 'true',
  '--cache-keep-env': 'true',
  '--cache-trust-declared': 'true',
}

export const CLIENT_FLAGS_HELP = `\
  --cache-local[=DIR]      ARIA_CACHE_LOCAL       The local cache (default: ~/.aria_cache)
  --cache-local-size=SIZE  ARIA_CACHE_LOCAL_SIZE  Its size (default: 10GiB)
  --cache-remote=URL       ARIA_CACHE_REMOTE      The server, with any namespace
  --cache-auth=TOKEN       ARIA_CACHE_AUTH_TOKEN  Prefer the variable: flags show in process lists`

const TEXT = { type: 'string' } as const
const LIST = { type: 'string', multiple: true } as const
const FLAGS = {
  ...(Object.fromEntries(Object.keys(VARIABLES).map((name) => [name, TEXT])) as Record<
    Name,
    typeof TEXT
  >),
  input: LIST,
  output: LIST,
  env: LIST,
  depfile: TEXT,
}

export interface ClientFlags {
  options: BuildCacheOptions
  showsStats: boolean
  declared: { inputs?: string[]; outputs?: string[]; env?: string[]; depfile?: string }
}

function parseToken(text: string): string | undefined {
  return tokenFault(unquoted(text)) ? undefined : unquoted(text)
}

export function takesNextWord(flag: string): boolean {
  return Object.hasOwn(FLAGS, flag.slice(2)) && !Object.hasOwn(BARE, flag)
}

export function parseClientFlags(
  args: string[],
  usage: string,
  env: Variables = process.env,
): ClientFlags {
  const spelledOut = args.map((arg) => (Object.hasOwn(BARE, arg) ? `${arg}=${BARE[arg]}` : arg))
  const values = args.length > 0 ? parseFlags(spelledOut, FLAGS, usage).values : {}
  const textOf = (name: Name): string | undefined =>
    values[name] || env[VARIABLES[name]]?.trim() || undefined
  function parsed<Value>(
    name: Name,
    parse: (text: string) => Value | undefined,
    expected: string,
  ): Value | undefined {
    const text = textOf(name)
    const value = text === undefined ? undefined : parse(text)
    if (text === undefined || value !== undefined) return value
    throw new SetupError(`${values[name] ? `--${name}` : VARIABLES[name]} must be ${expected}.`)
  }
  const isOn = (name: Name): boolean | undefined => parsed(name, parseSwitch, 'true or false')
  const tokenOf = (name: Name): string | undefined =>
    parsed(name, parseToken, 'a token, without spaces or stray quotes')
  const pathOf = (name: Name): string | undefined =>
    textOf(name)?.replace(/^~(?=\/|$)/, () => env.HOME ?? '~')
  const executorAt = (url: string): ExecutorOptions | undefined =>
    parseExecutorUrl(url) && {
      url,
      token: tokenOf('cache-executor-auth'),
      platform: parsed('cache-executor-platform', parsePairs, 'NAME=VALUE,NAME=VALUE...'),
      headers: parsed(
        'cache-executor-headers',
        parseHeaders,
        `NAME=VALUE,NAME=VALUE..., ${EXPECTED_HEADERS}`,
      ),
      timeoutMs: parsed(
        'cache-executor-timeout',
        (text) => parseDuration(text) || undefined,
        'a duration such as 5m',
      ),
      caFile: pathOf('cache-executor-ca'),
      certFile: pathOf('cache-executor-cert'),
      keyFile: pathOf('cache-executor-key'),
    }

  return {
    options: {
      dir: pathOf('cache-local'),
      maxBytes: parsed('cache-local-size', parseSize, 'a size such as 10GiB'),
      remote: textOf('cache-remote'),
      token: tokenOf('cache-auth'),
      readonly: isOn('cache-readonly'),
      verify: parsed(
        'cache-verify',
        (text) => (Number(text) >= 0 && Number(text) <= 1 ? Number(text) : undefined),
        'a rate from 0 to 1',
      ),
      root: textOf('root'),
      keepRoot: isOn('cache-keep-root'),
      keepDate: isOn('cache-keep-date'),
      keepEnv: isOn('cache-keep-env'),
      trustDeclared: isOn('cache-trust-declared'),
      executor: parsed('cache-executor', executorAt, EXPECTED_URL),
    },
    showsStats: isOn('cache-stats') === true,
    declared: {
      inputs: values.input,
      outputs: values.output,
      env: values.env,
      depfile: values.depfile,
    },
  }
}

/** Throws a SetupError for a remote or a root that cannot be. */
export function openTiers(options: BuildCacheOptions, env?: Variables, resident?: Resident): Tiers {
  try {
    if (options.root) fs.realpathSync.native(path.resolve(options.cwd ?? '', options.root))
    return tiersOf(options, env, resident)
  } catch (error) {
    throw new SetupError(
      `${error instanceof TypeError ? '--cache-remote' : '--root'}: ${messageOf(error)}.`,
    )
  }
}
