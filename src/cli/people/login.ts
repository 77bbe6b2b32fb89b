import { spawn } from 'node:child_process'
import os from 'node:os'
import { setTimeout } from 'node:timers/promises'
import type { NewCode, Redeemed, Session } from '../../admin/schemas/people.js'
import { type Login, loginsFile, readLogins, replaceLogin } from '../../client/logins.js'
import { messageOf, SetupError } from '../../errors.js'
import { askedPauseMs } from '../../net/retry.js'
import { askOnce, isWorthRetrying, SERVER_FLAGS, statusIn } from '../admin-api.js'
import { parseFlags, UsageError } from '../flags.js'
import { printable } from '../printable.js'
import { namedServer, placeOf, typedUrl } from './server-place.js'

const USAGE = `Usage: aria-cache login URL [--no-browser]

Gets a token of your own for the server at URL, once you have confirmed a code on its page.
aria-run, aria-credential-helper and the other commands then use it for that server.

  --no-browser  Only print the page and the code, to open on any machine

Without URL, it takes ARIA_CACHE_URL, or the only server that has a login.
`

const [POLL_MS, PATIENCE_MS] = [1000, 10 * 60_000]
/** A token with less time left is replaced. */
const RENEWAL_MS = 24 * 3_600_000

export async function run(args: string[]): Promise<number> {
  const flags = { url: SERVER_FLAGS.url, 'no-browser': { type: 'boolean' } } as const
  const { values, positionals } = parseFlags(args, flags, USAGE, 1)
  const named = namedServer(positionals[0] ?? values.url)
  if (!named) throw new UsageError('name the server', USAGE)
  const place = await placeOf(typedUrl(named))
  const earlier = readLogins(process.env).find(({ url }) => url === place.url)
  if (earlier && (await isGood(earlier))) return keep({ ...earlier, ...place }, 'Already signed in')

  const server = { url: place.url, token: '' }
  const { secret, code, url: page } = await askOnce<NewCode>(server, 'login/start', { body: {} })
  console.log(printable(`Open ${page} and confirm the code ${code}`))
  if (!values['no-browser']) openInBrowser(`${page}?code=${encodeURIComponent(code)}`)
  const body = { secret, machine: os.hostname().slice(0, 64) || 'a machine' }
  for (const endMs = Date.now() + PATIENCE_MS; Date.now() < endMs; await setTimeout(POLL_MS)) {
    const answer = await askOnce<Redeemed>(server, 'login/redeem', { body }).catch((error) =>
      isWorthRetrying(error) ? setTimeout(askedPauseMs(error), undefined) : Promise.reject(error),
    )
    if (!answer?.login) continue
    const { token, name, expiresMs } = answer.login
    return keep({ ...place, token, name, expiresMs }, 'Signed in')
  }
  throw new SetupError('nobody has confirmed the code within ten minutes.')
}

async function isGood({ url, token, expiresMs }: Login): Promise<boolean> {
  if (expiresMs - Date.now() < RENEWAL_MS) return false
  return askOnce<Session>({ url, token }, 'session').then(
    () => true,
    (error) => ([401, 403].includes(statusIn(error) ?? 0) ? false : Promise.reject(error)),
  )
}

function keep(login: Login, outcome: string): number {
  try {
    replaceLogin(login.url, login, process.env)
  } catch (error) {
    throw new SetupError(
      `cannot keep the token in ${loginsFile(process.env)} (${messageOf(error)}).`,
    )
  }
  const until = new Date(login.expiresMs).toISOString().slice(0, 10)
  console.log(printable(`${outcome} to ${login.url} as ${login.name}, until ${until}.`))
  return 0
}

/** The page has been printed, so it does not matter if this fails. */
function openInBrowser(url: string): void {
  const { BROWSER, DISPLAY, WAYLAND_DISPLAY, SSH_CONNECTION } = process.env
  const isMac = process.platform === 'darwin'
  const hasScreen = isMac ? !SSH_CONNECTION : DISPLAY || WAYLAND_DISPLAY
  const program = BROWSER || (hasScreen && (isMac ? 'open' : 'xdg-open'))
  // The server has chosen the URL, and these programs would also open a file.
  if (!program || !/^https?:\/\//.test(url)) return
  spawn(program, [url], { stdio: 'ignore', detached: true })
    .on('error', () => {})
    .unref()
}
