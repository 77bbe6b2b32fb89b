import { loginFor, replaceLogin } from '../../client/logins.js'
import { messageOf, SetupError } from '../../errors.js'
import { askOnce, SERVER_FLAGS, statusIn } from '../admin-api.js'
import { parseFlags } from '../flags.js'
import { namedServer, typedUrl } from './server-place.js'

const USAGE = `Usage: aria-cache logout [URL]

Revokes the token that \`aria-cache login\` has kept for the server, and forgets it.
Without URL, it takes ARIA_CACHE_URL, or the only server that has a login.
`

export async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, { url: SERVER_FLAGS.url }, USAGE, 1)
  const named = namedServer(positionals[0] ?? values.url)
  const login = named && loginFor(typedUrl(named), process.env)
  if (!login) {
    console.log('Nobody is signed in.')
    return 0
  }
  replaceLogin(login.url, undefined, process.env)
  await askOnce(login, 'session', { method: 'DELETE' }).catch((error) => {
    if (statusIn(error) === 401) return
    const outcome = 'the token is forgotten here, but not revoked: do that on the dashboard.'
    throw new SetupError(`${messageOf(error)}\n${outcome}`)
  })
  console.log(`Signed out of ${login.url}.`)
  return 0
}
