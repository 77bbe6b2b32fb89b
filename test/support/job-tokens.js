import { startIssuer } from './issuer.js'
import { TOKENS } from './servers.js'

export const RULES = [
  { claims: { sub: 'job' }, scopes: ['read', 'write'], namespaces: ['pr/{ref}'] },
]

export const exchange = (server, token, query = '') =>
  server.as(token).send('POST', `/api/v1/token/exchange${query}`)
export const put = (server, token, namespace = 'pr/1') =>
  server.as(token).put(`/${namespace}/kv/a`, 'x')
export const statusOf = async (...args) => (await put(...args)).status

/** An issuer, the settings that trust it, and the way to a job token. */
export async function startJobs(t) {
  const issuer = await startIssuer(t)
  const authWith = (rules = RULES, more = {}) => ({
    tokens: TOKENS,
    oidc: [issuer.settings(rules)],
    ...more,
  })
  const jobTokenOf = async (server, claims = { ref: '1' }, query = '') =>
    JSON.parse((await exchange(server, await issuer.sign(claims), query)).text).token
  return { issuer, authWith, jobTokenOf }
}
