import { once } from 'node:events'
import http2 from 'node:http2'
import https from 'node:https'
import t from 'tap'
import { ADMIN } from '../support/api.js'
import { makeCertificate, makeClientCertificate } from '../support/certificate.js'
import { codeOf, grpcClient } from '../support/grpc.js'
import { ROOT, run, runCli, startServer } from '../support/servers.js'

const [own, authority, stranger] = await Promise.all(
  ['localhost', 'ca', 'ca'].map((name) => makeCertificate(name)),
)
const clients = {
  none: {},
  builder: await makeClientCertificate('ci-1', authority),
  byUri: await makeClientCertificate('pod', authority, 'spiffe://acme/dev'),
  unlisted: await makeClientCertificate('printer', authority),
  forged: await makeClientCertificate('ci-1', stranger),
}

function start(t, more) {
  return startServer(t, {
    storage: { backend: 'memory' },
    grpc: { listen: '127.0.0.1:0' },
    server: { http2: true, tls: { ...own.tls, client_ca_file: authority.tls.cert_file, ...more } },
    auth: {
      tokens: [ADMIN],
      certificates: [
        { subject: 'ci-*', scopes: ['read', 'write', 'admin'] },
        { subject: 'spiffe://acme/*' },
      ],
    },
  })
}

/**
 * For each client, what a write over HTTPS, another in a resumed session, and a read over gRPC
 * come to.
 */
async function outcomesOn(t, server) {
  const outcomes = {}
  for (const [name, { cert, key }] of Object.entries(clients)) {
    const options = { protocol: 'https:', agent: new https.Agent({ ca: own.cert, cert, key }) }
    const put = () =>
      server.put('/kv/a', 'x', options).then(
        ({ status }) => status,
        () => 'cut',
      )
    const [first, resumed] = [await put(), await put()]
    const grpc = grpcClient(t, server.grpcUrl, { ca: own.cert, cert, key })
    outcomes[name] = [first, resumed, await codeOf(grpc.call('GetCapabilities'))]
  }
  return outcomes
}

const TRUSTED = {
  builder: [200, 200, 'OK'],
  byUri: [403, 403, 'OK'],
  unlisted: [401, 401, 'UNAUTHENTICATED'],
}

t.test('where certificates are required, no other connection is taken', async (t) => {
  const server = await start(t)
  const cut = ['cut', 'cut', 'UNAVAILABLE']
  t.same(await outcomesOn(t, server), { ...TRUSTED, none: cut, forged: cut })

  const session = http2.connect(server.url, { ...clients.builder, ca: own.cert })
  const put = session.request({ ':method': 'PUT', ':path': '/kv/b' }).end('x')
  t.equal((await once(put, 'response'))[0][':status'], 200, 'a certificate counts over HTTP/2 too')
  session.close()

  const { cert_file, key_file } = clients.builder.tls
  const flags = ['--url', server.url, '--client-cert', cert_file, '--client-key', key_file]
  const env = { NODE_EXTRA_CA_CERTS: own.tls.cert_file }
  t.match((await runCli(['inspect', 'a', ...flags], { env })).stdout, / by cert:ci-1\n/)

  const settings = {
    ARIA_CACHE_SERVER_LISTEN: new URL(server.url).host,
    ARIA_CACHE_SERVER_TLS_CERT_FILE: own.tls.cert_file,
    ARIA_CACHE_SERVER_TLS_KEY_FILE: own.tls.key_file,
  }
  const probe = await run(process.execPath, [`${ROOT}docker/healthcheck.js`], { env: settings })
  t.has(probe, { code: 0, output: '' }, "the image's health check still passes")
})

t.test('where they are optional, a forged one counts as none', async (t) => {
  const server = await start(t, { client_certificate: 'optional' })
  const nobody = [401, 401, 'UNAUTHENTICATED']
  const { forged, ...others } = await outcomesOn(t, server)
  t.same(others, { ...TRUSTED, none: nobody })
  // Node may also drop a connection whose certificate has a bad signature.
  t.match(forged, [/^(401|cut)$/, /^(401|cut)$/, /^(UNAUTHENTICATED|UNAVAILABLE)$/])
})

t.test('settings that cannot verify a certificate stop the start', async (t) => {
  await t.rejects(start(t, { client_ca_file: undefined }), /auth\.certificates: needs server\.tls/)
  await t.rejects(start(t, { client_ca_file: own.tls.key_file }), /holds no PEM certificate/)
})
