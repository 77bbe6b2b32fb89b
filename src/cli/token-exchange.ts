import type { JobToken } from '../admin/schemas/token-exchange.js'
import { parseDuration } from '../config/units.js'
import { SetupError } from '../errors.js'
import { Refusal } from '../net/failure.js'
import { type RetryPolicy, retrying } from '../net/retry.js'
import { askServer, isWorthRetrying, SERVER_FLAGS, serverUrlOf } from './admin-api.js'
import { parseFlags, UsageError } from './flags.js'
import { githubToken, offersGithubToken } from './github-token.js'

const USAGE = `Usage: aria-cache token exchange [FLAGS]

  --url URL           ARIA_CACHE_URL         The server, or unix:PATH (default: http://127.0.0.1:8080)
  --token JWT         ARIA_CACHE_AUTH_TOKEN  The OIDC token. On GitHub Actions it is asked for
  --audience TEXT     What to ask GitHub for (default: the URL without its path)
  --expires SPAN      Such as 45m (default: the server's auth.job_token_lifetime, 3h unless set)
  --client-cert FILE  With --client-key FILE, a PEM certificate to present
  --json              Print the token with its expiry and its name

Prints a job token, which has the OIDC token's rights and lasts longer.
`

const FLAGS = {
  ...SERVER_FLAGS,
  audience: { type: 'string' },
  expires: { type: 'string' },
} as const

/** A whole job depends on this one request. */
const RETRIES: RetryPolicy = {
  attempts: 4,
  firstPauseMs: 600,
  maxWaitMs: 60_000,
  when: isWorthRetrying,
}

export async function run(args: string[]): Promise<number> {
  const { values } = parseFlags(args, FLAGS, USAGE)
  const lifetimeMs = values.expires === undefined ? undefined : (parseDuration(values.expires) ?? 0)
  if (lifetimeMs !== undefined && lifetimeMs < 1000) {
    throw new UsageError('--expires takes a span of a second or more, such as 45m', USAGE)
  }
  const query = lifetimeMs === undefined ? '' : `?seconds=${Math.floor(lifetimeMs / 1000)}`
  const url = serverUrlOf(values)
  const audience = values.audience ?? (url.startsWith('http') ? new URL(url).origin : url)
  const given = givenToken(values.token, process.env)
  const token = given ?? (await retrying(RETRIES, () => githubToken(process.env, audience)))

  const job = await retrying(RETRIES, async () => {
    const route = `token/exchange${query}`
    for await (const answer of askServer<JobToken>({ ...values, token }, route, { body: {} })) {
      if (/^[!-~]+$/.test(answer?.token ?? '')) return answer
    }
    throw new SetupError("the server's answer holds no token.")
  }).catch((error) => {
    if (!(error instanceof SetupError && error.cause instanceof Refusal)) throw error
    throw new SetupError(error.message + adviceFor(error.cause, given ? undefined : audience))
  })
  console.log(values.json ? JSON.stringify(job) : job.token)
  return 0
}

/** Undefined if GitHub is to be asked. There, the variable may hold any other kind of token. */
function givenToken(flag: string | undefined, env: NodeJS.ProcessEnv): string | undefined {
  const variable = env.ARIA_CACHE_AUTH_TOKEN?.trim()
  const canAsk = offersGithubToken(env)
  const token = flag?.trim() || (canAsk && !variable?.startsWith('eyJ') ? undefined : variable)
  if (token || canAsk) return token
  throw new SetupError(
    env.GITHUB_ACTIONS
      ? 'this job cannot get an OIDC token. It needs `permissions: id-token: write`, which a ' +
          'pull request from a fork never has.'
      : 'there is no OIDC token to exchange. Give it in ARIA_CACHE_AUTH_TOKEN or with --token.',
  )
}

function adviceFor({ status, message }: Refusal, audience: string | undefined): string {
  if (status === 404) return '\nThe URL is wrong, or the server is of a release without job tokens.'
  if (audience === undefined || !message.includes('aud claim')) return ''
  return `\nGitHub was asked for the audience ${audience}. Give the server's with --audience.`
}
