import { isSecureUrl } from '../config/address.js'
import { readTextFile } from '../config/text-file.js'
import { messageOf, orUndefined, SetupError } from '../errors.js'
import { getJson } from '../net/json.js'
import { retrying } from '../net/retry.js'
import { netSettingsOf } from '../net/settings.js'
import type { ResolvedIssuer } from './resolved-auth.js'

const TIMEOUT_MS = 5000
/** Requests wait for the keys. */
const RETRIES = { attempts: 3, firstPauseMs: 100, maxWaitMs: 2000 }

/**
 * Gets an issuer's JWKS from where the settings say, or else from where its discovery document
 * does.
 */
export async function loadJwks({ issuer, jwks_url, jwks_file }: ResolvedIssuer): Promise<unknown> {
  if (jwks_file) return readJwksFile(jwks_file)
  return fetchJson(jwks_url ?? (await discover(issuer)))
}

export function readJwksFile(file: string): unknown {
  const text = readTextFile(file, 'auth.oidc.jwks_file')
  // The parser's own error would quote the file.
  const jwks = orUndefined(() => JSON.parse(text))
  if (Array.isArray(jwks?.keys)) return jwks
  throw new SetupError(`auth.oidc.jwks_file: ${file} is not JSON with a list of "keys".`)
}

async function discover(issuer: string): Promise<string> {
  const url = `${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`
  const found: Record<string, unknown> = { ...((await fetchJson(url)) as object) }
  if (found.issuer !== issuer) throw new Error(`${url} describes another issuer`)
  if (typeof found.jwks_uri !== 'string' || !isSecureUrl(found.jwks_uri)) {
    throw new Error(`${url} has no jwks_uri that uses https`)
  }
  return found.jwks_uri
}

async function fetchJson(url: string): Promise<unknown> {
  try {
    return await retrying(RETRIES, () =>
      getJson(netSettingsOf(), { url: new URL(url) }, TIMEOUT_MS),
    )
  } catch (error) {
    throw new Error(`cannot read ${url}: ${messageOf(error)}`)
  }
}
