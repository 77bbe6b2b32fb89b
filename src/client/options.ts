import path from 'node:path'
import { homeDir } from '../config/home.js'
import { orUndefined } from '../errors.js'
import { netSettingsOf } from '../net/settings.js'
import type { Caller, Variables } from './caller.js'
import {
  areValidHeaders,
  EXPECTED_HEADERS,
  EXPECTED_URL,
  type ExecutorOptions,
  parseExecutorUrl,
} from './executor/settings.js'
import { FileHashes } from './keys/file-hashes.js'
import type { Memory } from './keys/memory.js'
import type { Action, Planning } from './keys/plan.js'
import { HOLDS_CORE } from './keys/variables.js'
import { loginFor } from './logins.js'
import { LocalCache } from './tiers/local-cache.js'
import { type Resident, Tiers } from './tiers/tiers.js'
import { Workspace } from './workspace.js'

export interface BuildCacheOptions {
  /** The local cache. The default is `~/.aria_cache`. */
  dir?: string
  /** Its size. The default is 10 GiB. */
  maxBytes?: number
  /** The server's URL, with any namespace. */
  remote?: string
  /** The default is the one that `aria-cache login` has kept for that server. */
  token?: string
  /** Never upload a result. */
  readonly?: boolean
  /** The share of `run`'s hits to rebuild and compare, from 0 to 1. */
  verify?: number
  /** Where commands run, and where paths start from. The default is the process's. */
  cwd?: string
  /** The default is the git root above `cwd`, or else `cwd`. */
  root?: string
  /** Leave the root's path in `__FILE__` and debug info. Results then hit only under that root. */
  keepRoot?: boolean
  /** Leave the date and the time zone as they are. A compile that uses them is then not stored. */
  keepDate?: boolean
  /** Put every variable in the key, and pass it to a compiler too. */
  keepEnv?: boolean
  /** Cache a declared command by its declarations alone, without observing it. */
  trustDeclared?: boolean
  /** A REAPI executor, on which `run` has compiles and trusted commands run when they miss. */
  executor?: ExecutorOptions
}

export function localCacheOf({ dir, maxBytes = 10 * 2 ** 30 }: BuildCacheOptions): LocalCache {
  return new LocalCache(path.resolve(dir ?? path.join(homeDir(), '.aria_cache')), maxBytes)
}

export function tiersOf(
  options: BuildCacheOptions,
  env: Variables = process.env,
  resident?: Resident,
): Tiers {
  const { remote: url, readonly = false } = options
  if (url !== undefined && !(/^https?:\/\//.test(url) && URL.canParse(url))) {
    throw new TypeError('the remote cache must be an http:// or https:// URL')
  }
  if (options.executor && !parseExecutorUrl(options.executor.url))
    throw new TypeError(`the executor must be ${EXPECTED_URL}`)
  if (!areValidHeaders(options.executor?.headers ?? {}))
    throw new TypeError(`the executor's headers must be ${EXPECTED_HEADERS}`)
  const token = options.token ?? (url && loginFor(url, env)?.token)
  const remote =
    url === undefined ? undefined : { url, token, net: netSettingsOf(env, options.cwd) }
  const local = localCacheOf(options)
  // A cache that we cannot write is found out when it is used.
  orUndefined(() => local.makePrivate())
  return new Tiers(local, remote, readonly, env, resident)
}

export function planningOf(
  { command }: Action,
  options: BuildCacheOptions,
  caller: Caller,
  local: LocalCache,
  memory: Memory,
): Planning {
  const { cwd = process.cwd(), root, keepRoot = false, keepDate = false, keepEnv = false } = options
  return {
    workspace: new Workspace(cwd, root, command.slice(1), caller.env.PWD),
    caller,
    keeps: { root: keepRoot, date: keepDate, env: keepEnv },
    trustsDeclared: options.trustDeclared ?? false,
    local,
    memory,
    hashes: new FileHashes({}, memory.hashes),
    onCore: async (work) =>
      options.executor && !caller.env[HOLDS_CORE]
        ? (await import('./executor/cores.js')).onCore({ memory, local }, work)
        : work(),
  }
}
