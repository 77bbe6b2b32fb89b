import { once } from 'node:events'
import https from 'node:https'
import net from 'node:net'
import tls from 'node:tls'
import t from 'tap'
import { makeCertificate } from '../../support/certificate.js'
import { eventually, MIB, sha256, tempDir, text } from '../../support/data.js'
import { GREED_ENV, OTHER_WRITER, WRITER } from '../../support/greed.js'
import { codeOf, grpcClient } from '../../support/grpc.js'
import { openRequest } from '../../support/http.js'
import { CLI, launch, WORKERS, whenListening } from '../../support/servers.js'

function startWith256(t, env) {
  const serve = [process.execPath, CLI, 'serve', '--listen', '127.0.0.1:0', '--dir', tempDir()]
  const options = { env: { ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0', ...env } }
  return whenListening(
    t,
    launch('sh', ['-c', 'ulimit -n 256 && exec "$@"', '-', ...serve], options),
  )
}

/** Opens 300 connections for each worker, one after the other, and leaves them open. */
async function crowd(t, open) {
  const sockets = []
  t.teardown(() => {
    for (const socket of sockets) socket.destroy()
  })
  for (let n = 0; n < 300 * WORKERS; n++)
    sockets.push((await open()).on('error', () => {}).resume())
  return sockets
}

async function connected(url) {
  const socket = net.connect(new URL(url).port, '127.0.0.1')
  await once(socket, 'connect')
  return socket
}

const IDLERS = {
  'that never sent anything': (server) => connected(server.url),
  'that have had their answer': async (server) => {
    const socket = await openRequest(server.url, 'GET', '/healthz')
    await once(socket, 'data')
    return socket
  },
  'on the gRPC port': async (server) => {
    const socket = await connected(server.grpcUrl)
    await once(socket, 'data')
    return socket
  },
}

for (const [kind, open] of Object.entries(IDLERS)) {
  t.test(`idle connections ${kind} make way, and an upload goes on`, async (t) => {
    const server = await startWith256(t)
    await eventually('it warns', () => /limit of 256 open file/.test(server.output()))
    const bytes = text(2 * MIB)
    const path = `/cas/${sha256(bytes)}`
    const upload = await openRequest(server.url, 'PUT', path, { 'content-length': bytes.length })
    upload.write(bytes.subarray(0, MIB))
    await eventually('it has begun', () => server.metric('open_transfers'))

    const sockets = await crowd(t, () => open(server))
    t.equal((await server.put('/kv/new', text(MIB), { agent: false })).status, 200)
    t.equal(await codeOf(grpcClient(t, server.grpcUrl).call('GetCapabilities')), 'OK')
    upload.write(bytes.subarray(MIB))
    t.match(await eventually('it is answered', () => upload.received), /^HTTP\/1.1 200 /)
    t.same([sockets[0].closed, sockets.at(-1).closed], [true, false], 'the oldest went first')
    t.ok((await server.metric('connections_shed_total', { reason: 'idle' })) > 100)
    t.equal(await server.metric('connections_shed_total', { reason: 'refused' }), 0)
    t.match(server.output(), /running out: closing idle connections/)
    upload.destroy()
  })
}

t.test('under TLS too, before the handshake and after it', async (t) => {
  const { tls: files, cert: ca } = await makeCertificate()
  const { url } = await startWith256(t, {
    ARIA_CACHE_SERVER_TLS_CERT_FILE: files.cert_file,
    ARIA_CACHE_SERVER_TLS_KEY_FILE: files.key_file,
    ARIA_CACHE_SERVER_HTTP2: 'true',
  })
  const put = (headers) =>
    https.request(`${url}/kv/key`, { method: 'PUT', ca, agent: false, headers })
  const statusOf = async (request) => (await once(request.end('x'), 'response'))[0].statusCode
  const slow = put({ expect: '100-continue' })
  await once(slow, 'continue')
  await crowd(t, () => connected(url))
  await crowd(t, async () => {
    const socket = tls.connect({ host: '127.0.0.1', port: new URL(url).port, ca })
    await once(socket, 'secureConnect')
    return socket
  })
  t.same([await statusOf(put()), await statusOf(slow)], [200, 200])
})

t.test('when all are busy, a refusal is logged, and it recovers', async (t) => {
  const server = await startWith256(t)
  let n = 0
  const sockets = await crowd(t, async () => {
    const headers = { 'content-length': 10, expect: '100-continue' }
    const socket = await openRequest(server.url, 'PUT', `/kv/${n++}`, headers)
    await new Promise((resolve) => socket.once('data', resolve).once('close', resolve))
    return socket
  })
  await eventually('it says so', () => /refusing the requests of new/.test(server.output()))
  t.ok(sockets.some(({ received }) => /^HTTP\/1.1 503.*short of file desc/s.test(received)))
  for (const socket of sockets) socket.destroy()
  const answer = await eventually('it answers', () => server.get('/readyz').catch(() => false))
  t.equal(answer.status, 200)
})

t.test('the credential that has all descriptors gives way to another', async (t) => {
  const server = await startWith256(t, GREED_ENV)
  let n = 0
  const headers = {
    authorization: `Bearer ${WRITER}`,
    'content-length': 10,
    expect: '100-continue',
  }
  await crowd(t, async () => {
    const socket = await openRequest(server.url, 'PUT', `/kv/${n++}`, headers)
    await new Promise((resolve) => socket.once('data', resolve).once('close', resolve))
    return socket
  })
  const other = server.as(OTHER_WRITER)
  const bytes = text(2 * MIB)
  // A connection may be closed unanswered until one of the last that were refused has had its time.
  const { hash } = await eventually('it gets in', () => other.upload(bytes).catch(() => false))
  t.ok((await other.get(`/cas/${hash}`)).body.equals(bytes))
  t.ok((await server.metric('gave_way_total', { allowance: 'descriptors' })) > 0)
})

t.test('the files of large uploads count too, so none is reset in silence', async (t) => {
  const server = await startWith256(t)
  await crowd(t, () => connected(server.url))
  const uploads = []
  for (let n = 0; n < 140 * WORKERS; n++) {
    const upload = await openRequest(server.url, 'PUT', `/kv/${n}`, {
      'content-length': 2 * MIB,
      connection: 'close',
    })
    uploads.push(upload)
    await new Promise((resolve) => upload.write(text(MIB), resolve))
  }
  await eventually('it says so', () => /refusing large transfers/.test(server.output()))
  for (const upload of uploads) upload.write(text(MIB))
  await eventually('all have ended', () => uploads.every((one) => one.received || one.closed))
  const stored = uploads.filter(({ received }) => received.startsWith('HTTP/1.1 200')).length
  t.ok(stored > 50)
  t.equal(
    await server.metric('connections_shed_total', { reason: 'refused' }),
    140 * WORKERS - stored,
  )
  t.notMatch(server.output(), /EMFILE/)
})

t.test('there is no warning where the limit is enough', async (t) => {
  const server = await startWith256(t, { ARIA_CACHE_SERVER_MAX_TRANSFERS: '64' })
  await server.stop()
  t.notMatch(server.output(), /descriptors/)
})
