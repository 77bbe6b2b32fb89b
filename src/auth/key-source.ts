import { isSecureUrl } from '../config/address.js'
import type { Config } from '../config/schema.js'
import { readTextFile } from '../config/text-file.js'
import { readUpTo } from '../content/bounded-read.js'
import { messageOf, orUndefined, SetupError } from '../errors.js'

export type KeySource = Pick<
  Config['auth']['oidc'][number],
  'issuer' | 'jwks_url' | 'jwks_file'
> & {
  /** What `jwks_file` held at the last reload. */
  filedKeys?: unknown
}

const TIMEOUT_MS = 5000
const MAX_DOCUMENT_BYTES = 1024 * 1024

/**
 * Gets an issuer's JWKS from where the settings say, or else from where its discovery document
 * does.
 */
export async function loadJwks({ issuer, jwks_url, jwks_file }: KeySource): Promise<unknown> {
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
    const signal = AbortSignal.timeout(TIMEOUT_MS)
    const response = await fetch(url, { signal, redirect: 'manual' })
    const body = await readUpTo(response.body ?? [], MAX_DOCUMENT_BYTES)
    if (!body) throw new Error('it is over 1 MiB')
    if (response.status !== 200) throw new Error(`it answered ${response.status}`)
    return JSON.parse(body.toString())
  } catch (error) {
    throw new Error(`cannot read ${url}: ${messageOf((error as Error).cause ?? error)}`)
  }
}
