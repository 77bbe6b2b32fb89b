import { once } from 'node:events'
import http from 'node:http'
import { exportJWK, generateKeyPair, SignJWT } from 'jose'

export const AUDIENCE = 'https://cache.test'

export async function makeKey(kid, alg = 'ES256') {
  const { privateKey, publicKey } = await generateKeyPair(alg)
  return { kid, alg, privateKey, jwk: { ...(await exportJWK(publicKey)), kid } }
}

/** An OIDC issuer on loopback. It publishes `keys`, counts `fetches`, and fails while `isDown`. */
export async function startIssuer(t) {
  const issuer = { keys: [await makeKey('first')], fetches: 0, isDown: false }
  const server = http.createServer(({ url }, response) => {
    if (issuer.isDown) return response.writeHead(500).end()
    if (url === '/keys') issuer.fetches++
    const document = {
      '/.well-known/openid-configuration': { issuer: issuer.url, jwks_uri: `${issuer.url}/keys` },
      '/keys': { keys: issuer.keys.map(({ jwk }) => jwk) },
    }[url]
    response.writeHead(document ? 200 : 404).end(JSON.stringify(document))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close().closeAllConnections())
  issuer.url = `http://127.0.0.1:${server.address().port}`

  issuer.sign = (claims, { kid, alg, privateKey } = issuer.keys[0]) => {
    const exp = Math.floor(Date.now() / 1000) + 300
    return new SignJWT({ iss: issuer.url, aud: AUDIENCE, exp, sub: 'job', ...claims })
      .setProtectedHeader({ alg, kid })
      .sign(privateKey)
  }
  /** The [[auth.oidc]] entry that trusts it. */
  issuer.settings = (rules) => ({ name: 'test', issuer: issuer.url, audience: AUDIENCE, rules })
  return issuer
}
