import { once } from 'node:events'
import http2 from 'node:http2'
import https from 'node:https'
import net from 'node:net'
import t from 'tap'
import { makeCertificate } from '../support/certificate.js'
import { collect, tempDir, writeFiles } from '../support/data.js'
import { codeOf, grpcClient } from '../support/grpc.js'
import { runCli, spawnServer, startServer, TOKENS } from '../support/servers.js'

const PROXY_HEADERS = [
  ...['Forwarded', 'Forwarded-For', 'X-Forwarded-For', 'X-Forwarded-Proto', 'X-Forwarded-Prefix'],
  ...['X_Forwarded_For', 'X-Real-IP', 'X-Client-IP', 'True-Client-IP', 'Via', 'CDN-Loop'],
  ...['CF-Connecting-IP', 'CF-Ray', 'X-Envoy-External-Address', 'Tailscale-User-Login'],
  ...['X-Original-URI', 'X-Amzn-Trace-Id', 'X-Azure-Ref', 'Fly-Client-IP', 'X-Auth-Request-User'],
]
const grpc = { listen: '127.0.0.1:0' }
const start = (t, more) => startServer(t, { storage: { backend: 'memory' }, ...more })
const proxied = { headers: { 'x-forwarded-for': '192.0.2.1' } }

async function overHttp10(url, line) {
  const socket = net.connect(new URL(url).port, '127.0.0.1')
  socket.write(`${line} HTTP/1.0\r\nHost: 127.0.0.1\r\nContent-Length: 0\r\n\r\n`)
  return Number(String(await collect(socket)).split(' ')[1])
}

t.test('a request with a sign of a proxy is refused, on every transport', async (t) => {
  const tcp = await start(t, { grpc, server: { http2: true } })
  const dir = tempDir()
  const unix = await start(t, {
    server: { listen: `unix:${dir}/http` },
    grpc: { listen: `unix:${dir}/grpc` },
  })
  const session = http2.connect(tcp.url)
  const outcomesWith = async (headers) => {
    const put = session.request({ ':method': 'PUT', ':path': '/kv/a', ...headers }).end('x')
    const outcomes = [(await once(put.resume(), 'response'))[0][':status']]
    for (const server of [tcp, unix]) {
      outcomes.push((await server.put('/kv/a', 'x', { headers })).status)
      outcomes.push(
        await codeOf(grpcClient(t, server.grpcUrl, { headers }).call('GetCapabilities')),
      )
    }
    return outcomes
  }
  for (const name of PROXY_HEADERS) {
    const refused = [403, 403, 'PERMISSION_DENIED', 403, 'PERMISSION_DENIED']
    t.same(await outcomesWith({ [name]: '127.0.0.1' }), refused, name)
  }
  const ofClients = { 'x-request-id': '1', traceparent: '1', 'x-artifact-client-interactive': '1' }
  t.same(await outcomesWith(ofClients), [200, 200, 'OK', 200, 'OK'])
  session.close()
  t.equal(await unix.metric('auth_failures_total', { reason: 'proxy' }), 2 * PROXY_HEADERS.length)
  t.match(await tcp.send('POST', '/api/v1/purge', { body: '{"namespace":"*"}', ...proxied }), {
    status: 403,
    text: /x-forwarded-for.*auth\.anonymous/,
  })
  t.equal(await overHttp10(tcp.url, 'PUT /kv/a'), 403)
})

t.test("a proxy's health probes are answered", async (t) => {
  const server = await start(t, { grpc })
  for (const path of ['/healthz', '/readyz']) {
    t.equal((await server.get(path, proxied)).status, 200)
    t.equal(await overHttp10(server.url, `GET ${path}`), 200)
  }
  t.equal(await codeOf(grpcClient(t, server.grpcUrl, proxied).call('Check')), 'OK')
})

t.test('tokens or auth.anonymous let a proxy in', async (t) => {
  const anyone = await start(t, { auth: { anonymous: 'read-write' } })
  t.equal((await anyone.put('/kv/a', 'x', proxied)).status, 200)
  t.equal(await overHttp10(anyone.url, 'GET /kv/a'), 200)
  const closed = await start(t, { auth: { tokens: TOKENS } })
  t.equal((await closed.as('write-secret').put('/kv/a', 'x', proxied)).status, 200)
})

t.test('an open server can be an upstream', async (t) => {
  const far = await start(t)
  await far.put('/kv/a', 'far')
  const near = await start(t, { auth: { anonymous: 'read' }, upstream: { url: far.url } })
  t.equal((await near.get('/kv/a', proxied)).text, 'far')
})

t.test('a source of credentials closes the server even when empty', async (t) => {
  const emptied = writeFiles(tempDir(), { ARIA_CACHE_RW_TOKENS: '\n' })
  for (const auth of [
    { tokens_dir: emptied },
    { tokens_dir: tempDir() },
    { tokens: [] },
    { oidc: [] },
    { certificates: [] },
  ]) {
    const server = await start(t, { auth })
    for (const client of [server, server.as('any')]) {
      t.equal((await client.put('/kv/a', 'x')).status, 401, JSON.stringify(auth))
    }
  }
  const own = await makeCertificate()
  const tls = { ...own.tls, client_ca_file: own.tls.cert_file, client_certificate: 'optional' }
  const options = { protocol: 'https:', agent: new https.Agent({ ca: own.cert }) }
  t.equal((await (await start(t, { server: { tls } })).put('/kv/a', 'x', options)).status, 401)
  const readable = await start(t, { auth: { tokens_dir: emptied, anonymous: 'read' } })
  t.equal((await readable.get('/kv/a')).status, 404)
})

t.test('an empty variable of tokens closes it, and does not disturb another', async (t) => {
  const shut = await spawnServer(t, { env: { ARIA_CACHE_RW_TOKENS: '' } })
  t.equal((await shut.put('/kv/a', 'x')).status, 401)
  await shut.stop()
  t.match(shut.output(), /every request is refused/)
  const env = { ARIA_CACHE_RW_TOKENS: 'secret', ARIA_CACHE_RO_TOKENS: '' }
  t.equal((await (await spawnServer(t, { env })).as('secret').put('/kv/a', 'x')).status, 200)
})

t.test('`token new` makes a reader unless it is asked for more', async (t) => {
  const { stdout } = await runCli(['token', 'new', '--name', 'x'])
  const toml = stdout.slice(stdout.indexOf('[[auth.tokens]]'))
  const server = await spawnServer(t, { cwd: writeFiles(tempDir(), { 'config.toml': toml }) })
  const client = server.as(stdout.match(/^aria_.*/m)[0])
  t.same([(await client.get('/kv/a')).status, (await client.put('/kv/a', 'x')).status], [404, 403])
})
