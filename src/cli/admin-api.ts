/** How the commands that work on a running server reach it. */
import { loginFor } from '../client/logins.js'
import { UNIX_PREFIX } from '../config/address.js'
import { readTextFile } from '../config/text-file.js'
import { tokenFault, unquoted } from '../config/token-text.js'
import { messageOf, SetupError } from '../errors.js'
import { isPassing, NetFailure, Refusal } from '../net/failure.js'
import { HttpClient } from '../net/http-client.js'
import { netSettingsOf } from '../net/settings.js'
import { printable } from './printable.js'

export const SERVER_FLAGS = {
  url: { type: 'string' },
  token: { type: 'string' },
  'client-cert': { type: 'string' },
  'client-key': { type: 'string' },
  json: { type: 'boolean', default: false },
} as const

export const SERVER_FLAGS_HELP = `\
  --url URL           ARIA_CACHE_URL         The server, or unix:PATH (default: http://127.0.0.1:8080)
  --token TOKEN       ARIA_CACHE_AUTH_TOKEN  With the admin scope. Flags show in process lists
  --client-cert FILE  With --client-key FILE, a PEM certificate to present
  --json              Print the server's answer as JSON`

export type ServerFlags = Partial<Record<Exclude<keyof typeof SERVER_FLAGS, 'json'>, string>>

interface Asking {
  method?: string
  body?: object
  signal?: AbortSignal
}

const STALL_MS = 60_000

export function serverUrlOf(flags: ServerFlags): string {
  const url = flags.url || process.env.ARIA_CACHE_URL?.trim() || 'http://127.0.0.1:8080'
  if (url.startsWith(UNIX_PREFIX) || (/^https?:\/\//.test(url) && URL.canParse(url))) return url
  throw new SetupError('--url must start with http://, https:// or unix:.')
}

/**
 * Sends a request, by default as a POST if it has a body, and yields each line of the answer as JSON. It
 * throws a SetupError, whose cause may be a Refusal or a NetFailure.
 */
export async function* askServer<Line>(
  flags: ServerFlags,
  route: string,
  { body, method = body ? 'POST' : 'GET', signal }: Asking = {},
): AsyncGenerator<Line> {
  const base = serverUrlOf(flags)
  const isSocket = base.startsWith(UNIX_PREFIX)
  const url = new URL(`${isSocket ? 'http://localhost' : base.replace(/\/+$/, '')}/api/v1/${route}`)
  const pem = (name: 'client-cert' | 'client-key'): string | undefined =>
    flags[name] && readTextFile(flags[name], `--${name}`)
  const client = new HttpClient(netSettingsOf(), {
    socketPath: isSocket ? base.slice(UNIX_PREFIX.length) : undefined,
    identity: { cert: pem('client-cert'), key: pem('client-key') },
  })
  const request = { url, method, headers: headersFor(flags, base), stallMs: STALL_MS, signal }
  try {
    const answer = await client.request({ ...request, body: body && JSON.stringify(body) })
    if (answer.status !== 200) throw await answer.refusal('the server')
    const decoder = new TextDecoder()
    let unread = ''
    for await (const chunk of answer.chunks()) {
      const lines = (unread + decoder.decode(chunk, { stream: true })).split('\n')
      unread = lines.pop() ?? ''
      for (const line of lines) yield JSON.parse(line)
    }
    if (unread !== '') yield JSON.parse(unread)
  } catch (cause) {
    if (cause instanceof Refusal) throw new SetupError(cause.message, { cause })
    const why = cause instanceof SyntaxError ? 'it is not JSON' : printable(messageOf(cause))
    throw new SetupError(`no usable answer from ${isSocket ? base : url.origin}: ${why}.`, {
      cause,
    })
  } finally {
    client.close()
  }
}

/** `askServer` for an answer that is one object. */
export async function askOnce<Answer>(...asked: Parameters<typeof askServer>): Promise<Answer> {
  for await (const answer of askServer<Answer>(...asked)) if (answer) return answer
  throw new SetupError("the server's answer is empty.")
}

/** These two take what `askServer` throws. */
export function statusIn(error: unknown): number | undefined {
  const { cause } = error as Error
  return cause instanceof Refusal ? cause.status : undefined
}

export function isWorthRetrying(error: unknown): boolean {
  const { cause } = error as Error
  return isPassing(cause) || (cause instanceof NetFailure && cause.kind === 'silent')
}

/** An empty `token` sends none. A login is the last choice, since a token would override a certificate. */
function headersFor(flags: ServerFlags, base: string): Record<string, string> {
  const { env } = process
  const kept = () => (flags['client-cert'] ? undefined : loginFor(base, env)?.token)
  const token = unquoted(flags.token ?? (env.ARIA_CACHE_AUTH_TOKEN?.trim() || kept() || ''))
  const fault = token && tokenFault(token)
  if (fault) throw new SetupError(`the token ${fault}.`)
  return { 'content-type': 'application/json', ...(token && { authorization: `Bearer ${token}` }) }
}
