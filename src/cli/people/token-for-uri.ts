/** Bazel may ask about any host that a build names, so a token goes only to the server that it is for. */
import type { JobToken } from '../../admin/schemas/token-exchange.js'
import { isAt, loginFor, readLogins } from '../../client/logins.js'
import { unquoted } from '../../config/token-text.js'
import { orUndefined, SetupError } from '../../errors.js'
import { retrying } from '../../net/retry.js'
import { askOnce, isWorthRetrying } from '../admin-api.js'
import { githubToken, offersGithubToken } from '../github-token.js'
import { authorityOf, placeOf, typedUrl } from './server-place.js'

type Env = NodeJS.ProcessEnv

export interface Given {
  token: string
  /** Until then Bazel keeps it, also from one command to the next, and even if it is refused. */
  untilMs: number
}

/** The second is longer since asking again takes two requests. */
const [KEPT_MS, KEPT_JOB_MS] = [60_000, 4 * 60_000]
/** Bazel waits ten seconds. */
const PATIENCE_MS = 5000
const RETRIES = { attempts: 3, firstPauseMs: 200, maxWaitMs: 1000, when: isWorthRetrying }
/** For gRPC, Bazel names the service, and always with https. */
const SERVICE = /^\/(?:build\.bazel|google)\.[\w.]+$/

export async function tokenFor(uri: URL, env: Env): Promise<Given> {
  return (await jobTokenFor(uri, env)) ?? personalTokenFor(uri, env)
}

function personalTokenFor(uri: URL, env: Env): Given {
  const isGrpc = SERVICE.test(uri.pathname)
  const logins = readLogins(env)
  const atItsPort = (url: string) =>
    url.startsWith('https:') && authorityOf(url) === authorityOf(uri.href)
  const login = isGrpc
    ? (logins.find(({ url }) => atItsPort(url)) ??
      logins.findLast(({ grpc }) => grpc === authorityOf(uri.href)))
    : loginFor(uri.href, env)
  if (login && login.expiresMs > Date.now())
    return { token: login.token, untilMs: Math.min(login.expiresMs, Date.now() + KEPT_MS) }
  if (login) throw new SetupError(`your token has expired. Run \`aria-cache login ${login.url}\`.`)
  const neighbour = isGrpc && logins.find(({ url }) => new URL(url).hostname === uri.hostname)
  const lines = [
    `nobody is signed in to ${uri.host}. Run \`aria-cache login ${serverAt(uri)}\`${isGrpc ? ", or with its dashboard's URL if that is another" : ''}.`,
    neighbour &&
      `If it is the gRPC of ${neighbour.url}, that server needs the setting grpc.public_url.`,
    env.CI &&
      'A CI job needs an OIDC token (on GitHub, `id-token: write`), and perhaps ARIA_CACHE_URL.',
  ]
  throw new SetupError(lines.filter(Boolean).join('\n'))
}

/** Undefined unless the variables give a token for this server. */
async function jobTokenFor(uri: URL, env: Env): Promise<Given | undefined> {
  const given = unquoted(env.ARIA_CACHE_AUTH_TOKEN ?? '')
  if (!given && !offersGithubToken(env)) return undefined
  const named = env.ARIA_CACHE_URL?.trim() || env.ARIA_CACHE_REMOTE?.trim()
  // GitHub's token is then made out to the URI's own host, and is of no use at another.
  const isUnbound = !given && !env.ARIA_CACHE_AUDIENCE
  const audience = [env.ARIA_CACHE_AUDIENCE, ...audiencesOf(given)].find(
    (one) => one && URL.canParse(one) && new URL(one).hostname === uri.hostname,
  )
  const server = named ? typedUrl(named) : (audience ?? (isUnbound && serverAt(uri)))
  const signal = AbortSignal.timeout(PATIENCE_MS)
  if (!server || !(await leadsTo(server, uri, signal))) return undefined
  if (given && !given.startsWith('eyJ')) return { token: given, untilMs: Date.now() + KEPT_MS }

  const wanted = env.ARIA_CACHE_AUDIENCE || new URL(server).origin
  const token = given || (await retrying(RETRIES, () => githubToken(env, wanted), signal))
  const exchange = () =>
    askOnce<JobToken>({ url: server, token }, 'token/exchange', { body: {}, signal })
  try {
    const job = await retrying(RETRIES, exchange, signal)
    // A token that was given cannot be had anew, and may expire long before the job's.
    return {
      token: job.token,
      untilMs: Math.min(job.expiresMs, given ? Infinity : Date.now() + KEPT_JOB_MS),
    }
  } catch (error) {
    // A failure here would fail the build. The server takes the OIDC token too, once it is back.
    if (isWorthRetrying(error)) return { token, untilMs: Date.now() + KEPT_MS }
    throw error
  }
}

async function leadsTo(server: string, uri: URL, signal: AbortSignal): Promise<boolean> {
  const { origin, hostname } = new URL(server)
  if (!SERVICE.test(uri.pathname)) return isAt(origin, uri.href)
  // If the server is down it cannot say, and its own host is the best guess.
  return placeOf(server, signal).then(
    ({ grpc }) => [grpc, authorityOf(origin)].includes(authorityOf(uri.href)),
    () => hostname === uri.hostname,
  )
}

/** The likely URL of the server that has the URI. */
function serverAt({ origin, hostname, pathname }: URL): string {
  return SERVICE.test(pathname) ? `https://${hostname}` : origin
}

function audiencesOf(jwt: string): string[] {
  const payload = Buffer.from(jwt.split('.')[1] ?? '', 'base64url').toString()
  return [orUndefined(() => JSON.parse(payload).aud) ?? []].flat().map(String)
}
