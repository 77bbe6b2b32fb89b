/** The tokens that `aria-cache login` has kept, each for one server. */
import fs from 'node:fs'
import path from 'node:path'
import { homeDir } from '../config/home.js'
import { draftBeside } from '../system/atomic-file.js'
import { readJson } from '../system/if-there.js'
import type { Variables } from './caller.js'

export interface Login {
  /** The server, without a namespace or a slash at its end. */
  url: string
  /** `HOST:PORT` of its gRPC, if it has any. */
  grpc?: string
  token: string
  /** The person's. */
  name: string
  expiresMs: number
}

export function loginsFile({ XDG_CONFIG_HOME: config, HOME: home }: Variables): string {
  const dir = config && path.isAbsolute(config) ? config : path.join(home || homeDir(), '.config')
  return path.join(dir, 'aria-cache', 'logins.json')
}

/** A file that cannot be read counts as empty, and the next login replaces it. */
export function readLogins(env: Variables): Login[] {
  const { logins } = readJson<{ logins?: unknown }>(loginsFile(env)) ?? {}
  const isLogin = (one: Partial<Login> | null) =>
    URL.canParse(one?.url ?? '') && /^[!-~]+$/.test(one?.token ?? '')
  return Array.isArray(logins) ? logins.filter(isLogin) : []
}

/** Whether a URL leads to the server at `root`, by the same scheme. */
export function isAt(root: string, url: string): boolean {
  if (!URL.canParse(url)) return false
  const { origin, pathname } = new URL(url)
  return `${origin}${pathname}/`.startsWith(`${root}/`)
}

/** For the server that a URL leads to. It may have expired, which that server will then say. */
export function loginFor(url: string, env: Variables): Login | undefined {
  // A URL with a password has its own credential.
  if (!URL.canParse(url) || new URL(url).password !== '') return undefined
  const fitting = readLogins(env).filter((login) => isAt(login.url, url))
  return fitting.sort((a, b) => b.url.length - a.url.length)[0]
}

/** Without `login`, it forgets that server's. */
export function replaceLogin(url: string, login: Login | undefined, env: Variables): void {
  const file = loginsFile(env)
  const logins = [...readLogins(env).filter((one) => one.url !== url), ...(login ? [login] : [])]
  fs.mkdirSync(path.dirname(file), { recursive: true, mode: 0o700 })
  const draft = draftBeside(file)
  const text = `${JSON.stringify({ version: 1, logins }, null, 2)}\n`
  fs.writeFileSync(draft, text, { mode: 0o600, flag: 'wx', flush: true })
  fs.renameSync(draft, file)
}
