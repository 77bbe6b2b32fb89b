// The SDKs' default chains, as a pod meets them. Each token service is ours, on loopback.
import { UnsecuredJWT } from 'jose'
import t from 'tap'
import { startOrigin } from '../support/assets.js'
import { startAzure } from '../support/azure.js'
import { makeCertificate } from '../support/certificate.js'
import { collect, MIB, seeded, tempDir, writeFiles } from '../support/data.js'
import { startGcs } from '../support/gcs.js'
import { bucketVariables } from '../support/intercepting.js'
import { needsNpmTools } from '../support/npm-tools.js'
import { spawnServer } from '../support/servers.js'

const certificate = await makeCertificate()
const { cert, key, tls } = certificate
const TRUST = { NODE_EXTRA_CA_CERTS: tls.cert_file }

/** A server that answers each request with the JSON of `answer`. */
async function startTokenService(t, answer, secure) {
  const handle = async (response, request) => {
    const value = answer(request.url, new URLSearchParams(String(await collect(request))))
    const headers = { 'content-type': 'application/json', 'metadata-flavor': 'Google' }
    response.writeHead(value ? 200 : 404, headers).end(JSON.stringify(value ?? {}))
  }
  return (await startOrigin(t, new Proxy({}, { get: () => handle }), secure)).url
}

/** Resolves to the credentials with which a server has stored a large blob. */
async function credentialsUsed(t, service, settings, env) {
  const used = new Set()
  service.intercept = ({ headers }) => void used.add(headers.authorization)
  const server = await spawnServer(t, {
    env: { ...TRUST, ...bucketVariables(service.backend, settings), ...env },
  })
  const bytes = seeded(1, 6 * MIB)
  const { hash } = await server.upload(bytes)
  t.ok((await server.get(`/cas/${hash}`)).body.equals(bytes))
  await server.stop()
  return [...used]
}

t.test(
  "Azure: a pod's federated token is exchanged for one of storage",
  needsNpmTools(),
  async (t) => {
    const azure = await startAzure(t, certificate)
    const token = new UnsecuredJWT({
      aud: 'https://storage.azure.com',
      iss: 'https://sts.windows.net/tenant/',
    })
      .setIssuedAt()
      .setNotBefore('-1m')
      .setExpirationTime('1h')
      .encode()
    const asked = []
    const authority = await startTokenService(
      t,
      (path, form) => {
        const base = `${authority}/adfs`
        const endpoints = {
          authorization_endpoint: base,
          token_endpoint: `${base}/token`,
          jwks_uri: base,
        }
        if (path.includes('.well-known')) return { issuer: base, ...endpoints }
        asked.push(Object.fromEntries(form))
        return { token_type: 'Bearer', access_token: token, expires_in: 3600 }
      },
      { cert, key },
    )
    const { account_key: _, ...settings } = azure.settings
    const used = await credentialsUsed(t, azure, settings, {
      AZURE_TOKEN_CREDENTIALS: 'WorkloadIdentityCredential',
      AZURE_AUTHORITY_HOST: authority,
      // For this tenant alone, the SDK does not ask Microsoft about the authority.
      AZURE_TENANT_ID: 'adfs',
      AZURE_CLIENT_ID: 'cache',
      AZURE_FEDERATED_TOKEN_FILE: `${writeFiles(tempDir(), { token: 'a pod' })}/token`,
    })
    t.same(used, [`Bearer ${token}`])
    t.match(asked, [
      { client_id: 'cache', client_assertion: 'a pod', scope: /storage\.azure\.com/ },
    ])
    t.ok(asked.length <= 2, 'one for the trial, and one for all requests')
  },
)

t.test("GCS: the token is the metadata server's, and its absence is named", async (t) => {
  const gcs = await startGcs(t, { cert, key })
  let tokens = 0
  const metadata = await startTokenService(t, (path) => {
    if (path.includes('/token')) return { access_token: `pod-${++tokens}`, expires_in: 3600 }
    return path.includes('project-id') ? 'builds' : undefined
  })
  const env = {
    GCE_METADATA_HOST: new URL(metadata).host,
    METADATA_SERVER_DETECTION: 'assume-present',
  }
  t.same(await credentialsUsed(t, gcs, gcs.settings, env), ['Bearer pod-1'])
  await t.rejects(credentialsUsed(t, gcs, gcs.settings, gcs.env), /no Google credentials work/)
})
