import { isSecureUrl } from '../config/address.js'
import { messageOf, SetupError } from '../errors.js'
import { getJson } from '../net/json.js'
import { netSettingsOf } from '../net/settings.js'

const TIMEOUT_MS = 20_000

export function offersGithubToken(env: NodeJS.ProcessEnv): boolean {
  return Boolean(env.ACTIONS_ID_TOKEN_REQUEST_URL && env.ACTIONS_ID_TOKEN_REQUEST_TOKEN)
}

/** Asks GitHub Actions for the running job's OIDC token. */
export async function githubToken(env: NodeJS.ProcessEnv, audience: string): Promise<string> {
  const failure = (cause: string) => `GitHub Actions gave no OIDC token: ${cause}.`
  const base = env.ACTIONS_ID_TOKEN_REQUEST_URL ?? ''
  if (!URL.canParse(base) || !isSecureUrl(base)) {
    throw new SetupError(failure('ACTIONS_ID_TOKEN_REQUEST_URL is not an https:// URL'))
  }
  const url = new URL(base)
  url.searchParams.set('audience', audience)
  const headers = { authorization: `Bearer ${env.ACTIONS_ID_TOKEN_REQUEST_TOKEN?.trim()}` }
  const answer = (await getJson(netSettingsOf(env), { url, headers }, TIMEOUT_MS).catch((cause) => {
    throw new SetupError(failure(messageOf(cause)), { cause })
  })) as { value?: unknown } | null
  if (typeof answer?.value !== 'string') throw new SetupError(failure('its answer holds none'))
  return answer.value
}
