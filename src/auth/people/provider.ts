import * as oidc from 'openid-client'
import { SingleFlight } from '../../concurrency/single-flight.js'
import { isSecureUrl } from '../../config/address.js'
import { CacheError, messageOf } from '../../errors.js'
import { readUpTo } from '../../net/bounded-read.js'
import { NetFailure } from '../../net/failure.js'
import { HttpClient } from '../../net/http-client.js'
import { netSettingsOf } from '../../net/settings.js'
import type { ResolvedLogin } from '../resolved-auth.js'
import { type Claims, lastingClaims } from './claims.js'

const TIMEOUT_MS = 10_000
const FRESH_MS = 10 * 60_000
const MAX_ANSWER_BYTES = 1024 * 1024
const SCOPES = ['openid', 'email', 'profile']

/** What ties a provider's answer to the browser that set out. */
export interface Flow {
  state: string
  nonce: string
  verifier: string
}

/** The company's identity provider, through OIDC's code flow. Only a sign-in needs it. */
export class Provider {
  #known: { login: ResolvedLogin; client: oidc.Configuration; atMs: number } | undefined
  readonly #discoveries = new SingleFlight<oidc.Configuration>()

  constructor(private readonly callbackUrl: string) {}

  /** Where to send the browser. */
  async begin(login: ResolvedLogin): Promise<{ url: string; flow: Flow }> {
    const client = await this.#clientFor(login)
    const [state, nonce] = [oidc.randomState(), oidc.randomNonce()]
    const verifier = oidc.randomPKCECodeVerifier()
    // Okta and Dex give `groups` only for a scope of that name, and others refuse a scope that they lack.
    const named = login.rules.flatMap(({ claims }) => Object.keys(claims))
    const offered = client.serverMetadata().scopes_supported?.filter((one) => named.includes(one))
    const url = oidc.buildAuthorizationUrl(client, {
      redirect_uri: this.callbackUrl,
      scope: [...new Set([...SCOPES, ...(offered ?? [])])].join(' '),
      state,
      nonce,
      code_challenge: await oidc.calculatePKCECodeChallenge(verifier),
      code_challenge_method: 'S256',
    })
    return { url: url.href, flow: { state, nonce, verifier } }
  }

  /** Redeems the code in the callback's query. Resolves to what the provider says of the person. */
  async finish(login: ResolvedLogin, flow: Flow, query: string): Promise<Claims> {
    const client = await this.#clientFor(login)
    try {
      const tokens = await oidc.authorizationCodeGrant(
        client,
        new URL(`${this.callbackUrl}?${query}`),
        {
          expectedState: flow.state,
          expectedNonce: flow.nonce,
          pkceCodeVerifier: flow.verifier,
        },
      )
      const signed = tokens.claims() as oidc.IDToken
      // Many providers put most claims only here. Without them, a rule that denies could be missed.
      const more = client.serverMetadata().userinfo_endpoint
        ? await oidc.fetchUserInfo(client, tokens.access_token, signed.sub)
        : {}
      return lastingClaims(more, signed)
    } catch (error) {
      throw failureOf(error)
    }
  }

  async #clientFor(login: ResolvedLogin): Promise<oidc.Configuration> {
    const known = this.#known
    if (known?.login === login && performance.now() - known.atMs < FRESH_MS) return known.client
    const { issuer, client_id: id, client_secret: secret } = login
    const client = await this.#discoveries.run(JSON.stringify([issuer, id, secret]), () =>
      discover(login).catch((error) => {
        const why = `the provider at ${issuer} cannot be used: ${causesOf(error)}`
        throw new CacheError('unavailable', why)
      }),
    )
    this.#known = { login, client, atMs: performance.now() }
    return client
  }
}

async function discover({ issuer, client_id, client_secret }: ResolvedLogin) {
  // Google takes the secret only in the body, as OAuth escapes it for the header.
  const authenticate: oidc.ClientAuth = (server, ...rest) => {
    if (client_secret === undefined) return oidc.None()(server, ...rest)
    const takesBody = server.token_endpoint_auth_methods_supported?.includes('client_secret_post')
    const method = takesBody ? oidc.ClientSecretPost : oidc.ClientSecretBasic
    return method(client_secret)(server, ...rest)
  }
  const isPlain = issuer.startsWith('http:')
  return oidc.discovery(new URL(issuer), client_id, undefined, authenticate, {
    [oidc.customFetch]: fetchSecurely,
    execute: [oidc.enableNonRepudiationChecks, ...(isPlain ? [oidc.allowInsecureRequests] : [])],
  })
}

/** Through our own client, which knows the proxies and the authorities. */
const fetchSecurely: oidc.CustomFetch = async (url, { method, headers, body }) => {
  if (!isSecureUrl(url)) throw new NetFailure('lasting', `${url} does not use https`)
  const client = new HttpClient(netSettingsOf())
  try {
    const answer = await client.request({
      url: new URL(url),
      method,
      headers,
      body: body ? String(body) : undefined,
      stallMs: TIMEOUT_MS,
      signal: AbortSignal.timeout(TIMEOUT_MS),
    })
    const { status } = answer
    if (status >= 500) throw new NetFailure('passing', `it answered ${status}`)
    const bytes = await readUpTo(answer.chunks(), MAX_ANSWER_BYTES)
    if (!bytes) throw new NetFailure('lasting', 'its answer is over 1 MiB')
    const fields = Object.entries(answer.headers).map(([name, value]) => [name, String(value)])
    return new Response(bytes, { status, headers: fields })
  } finally {
    client.close()
  }
}

function failureOf(error: unknown): CacheError {
  if (chainOf(error).some((one) => one instanceof NetFailure))
    return new CacheError('unavailable', `the provider cannot be reached: ${causesOf(error)}`)
  // A description may come from the link, which anyone can write. Its code has only a few letters.
  const code = /^\w{1,40}$/.exec(String((error as { error?: unknown }).error ?? ''))?.[0]
  const why = code ? `the provider has answered ${code}` : `its answer is wrong: ${causesOf(error)}`
  return new CacheError('bad-request', why)
}

function chainOf(error: unknown): Error[] {
  return error instanceof Error ? [error, ...chainOf(error.cause)] : []
}

/** The library wraps the error that says what is wrong in one that does not. */
function causesOf(error: unknown): string {
  const chain = chainOf(error)
  return messageOf(chain.find((one) => one instanceof NetFailure) ?? chain.at(-1) ?? error)
}
