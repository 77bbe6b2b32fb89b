// An identity provider that can be made to misbehave, and a browser that is only a jar of cookies.
import { createHash, randomUUID } from 'node:crypto'
import { once } from 'node:events'
import http from 'node:http'
import { SignJWT } from 'jose'
import { ADMIN } from './api.js'
import { collect } from './data.js'
import { clientOf, freePort, send } from './http.js'
import { makeKey } from './issuer.js'
import { startServer } from './servers.js'

export const CLIENT = { client_id: 'aria', client_secret: 'client-secret' }
export const RULES = [
  { claims: { groups: 'ops' }, scopes: ['read', 'write', 'admin'] },
  { claims: { groups: 'eng' }, scopes: ['read', 'write'] },
  { claims: { email: '*@example.com' }, scopes: ['read'] },
]

export const claimsOf = (sub, ...groups) => ({
  sub,
  email: `${sub}@example.com`,
  email_verified: true,
  groups,
})

/**
 * It signs in whoever the authorization request's `as` describes: `idToken` overrides claims of the
 * ID token, and `key` what signs it. It fails while `isDown`.
 */
export async function startProvider(t) {
  const provider = { key: await makeKey('first', 'RS256'), isDown: false, asked: [] }
  const [codes, sessions] = [new Map(), new Map()]
  const routes = {
    '/.well-known/openid-configuration': () => ({
      issuer: provider.url,
      scopes_supported: ['openid', 'groups', 'phone'],
      jwks_uri: `${provider.url}/keys`,
      ...Object.fromEntries(
        ['authorization', 'token', 'userinfo'].map((one) => [
          `${one}_endpoint`,
          `${provider.url}/${one}`,
        ]),
      ),
    }),
    '/keys': () => ({ keys: [provider.key.jwk] }),
    '/userinfo': ({ headers }) => sessions.get(headers.authorization.split(' ')[1]),
    async '/token'(request) {
      const form = new URLSearchParams(String(await collect(request)))
      const { asked, claims, idToken, key = provider.key } = codes.get(form.get('code')) ?? {}
      codes.delete(form.get('code'))
      const client = decodeURIComponent(atob(request.headers.authorization.split(' ')[1]))
      const challenge = createHash('sha256').update(form.get('code_verifier')).digest('base64url')
      if (client !== 'aria:client-secret') return { error: 'invalid_client' }
      if (challenge !== asked?.code_challenge) return { error: 'invalid_grant' }
      const access_token = randomUUID()
      sessions.set(access_token, claims)
      const payload = { iss: provider.url, aud: 'aria', nonce: asked.nonce, sub: claims.sub }
      const iat = Math.floor(Date.now() / 1000)
      const id_token = await new SignJWT({ ...payload, iat, exp: iat + 300, ...idToken })
        .setProtectedHeader({ alg: 'RS256', kid: key.kid })
        .sign(key.privateKey)
      return { access_token, id_token, token_type: 'Bearer' }
    },
  }
  const server = http.createServer(async (request, response) => {
    if (provider.isDown) return response.writeHead(503).end()
    const answer = await routes[request.url](request)
    response.writeHead(answer.error ? 400 : 200, { 'content-type': 'application/json' })
    response.end(JSON.stringify(answer))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close().closeAllConnections())
  provider.url = `http://127.0.0.1:${server.address().port}`

  /** Takes the URL that a browser was sent to, and gives the one that it is sent back to. */
  provider.authorize = (url, claims, how) => {
    const asked = Object.fromEntries(new URL(url).searchParams)
    const code = randomUUID()
    provider.asked.push(asked)
    codes.set(code, { asked, claims, ...how })
    return `${asked.redirect_uri}?${new URLSearchParams({ code, state: asked.state })}`
  }
  provider.settings = (more) => ({ issuer: provider.url, ...CLIENT, rules: RULES, ...more })
  return provider
}

/** A server to which the provider's people sign in, with an admin's token beside that. */
export async function startWithLogin(t, provider, { login, auth, ...settings } = {}) {
  const port = await freePort()
  const public_url = `http://127.0.0.1:${port}${settings.server?.base_path ?? ''}`
  return startServer(t, {
    storage: { backend: 'memory' },
    grpc: { listen: '127.0.0.1:0' },
    ...settings,
    server: { listen: `127.0.0.1:${port}`, public_url, ...settings.server },
    auth: { tokens: [ADMIN], login: provider.settings(login), ...auth },
  })
}

/** All its requests go to `server`, whatever host a URL names. `origin` is that of its pages. */
export function browserAt(server, provider, origin = server.url) {
  const jar = new Map()
  const browser = {
    jar,
    async send(method, url, { json, headers } = {}) {
      const cookie = [...jar].map((pair) => pair.join('=')).join('; ')
      const answer = await send(server.url, method, url.replace(/^https?:\/\/[^/]+/, ''), {
        body: json && JSON.stringify(json),
        headers: { cookie, ...(headers ?? { origin }) },
      })
      for (const line of answer.headers['set-cookie'] ?? []) {
        const [name, value] = line.split(';')[0].split('=')
        if (value) jar.set(name, value)
        else jar.delete(name)
      }
      const isJson = answer.headers['content-type']?.startsWith('application/json')
      return { ...answer, json: isJson ? JSON.parse(answer.text) : undefined }
    },
    api: (method, route, json) => browser.send(method, `/api/v1/${route}`, { json }),
    /** Resolves to the callback's URL, which has not been opened yet. */
    async setOut(claims, { next, ...how } = {}) {
      const query = next === undefined ? '' : `?${new URLSearchParams({ next })}`
      const { headers, text } = await browser.send('GET', `/auth/login${query}`)
      if (!headers.location) throw new Error(text)
      return provider.authorize(headers.location, claims, how)
    },
    signIn: async (claims, how) => browser.send('GET', await browser.setOut(claims, how)),
    /** Resolves to its `id`, the `token`, and a `client` that has it. */
    async makeToken(scopes, name = 'laptop') {
      const { json, text } = await browser.api('POST', 'tokens', { name, scopes })
      if (!json) throw new Error(text)
      return { ...json, client: clientOf(server.url, { token: json.token }) }
    },
  }
  return browser
}

/** The browser of a person who has signed in. */
export async function signedIn(server, provider, claims, origin) {
  const browser = browserAt(server, provider, origin)
  const { status, text } = await browser.signIn(claims)
  if (status !== 302) throw new Error(text)
  browser.personId = (await browser.api('GET', 'session')).json.personId
  return browser
}

/** The statuses of a write and of a read. */
export async function rightsOf(client, namespace = '') {
  const path = `${namespace && `/${namespace}`}/kv/probe`
  const { status } = await client.put(path, 'x')
  return [status, (await client.get(path)).status]
}
