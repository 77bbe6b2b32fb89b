import { once } from 'node:events'
import fs from 'node:fs'
import http2 from 'node:http2'
import https from 'node:https'
import t from 'tap'
import { makeCertificate } from '../support/certificate.js'
import { collect, eventually, MIB, sha256, tempDir, text } from '../support/data.js'
import { openRequest } from '../support/http.js'
import { IN_MEMORY, startServer } from '../support/servers.js'

const KEY = sha256('key')

async function sendOverHttp2(session, method, path, body) {
  const stream = session.request({ ':method': method, ':path': path })
  if (body) stream.end(body)
  const [headers] = await once(stream, 'response')
  const chunks = []
  await once(
    stream.on('data', (chunk) => chunks.push(chunk)),
    'end',
  )
  return { status: headers[':status'], body: Buffer.concat(chunks) }
}

for (const secure of [false, true]) {
  t.test(`HTTP/2 and HTTP/1.1 share a port, ${secure ? 'with' : 'without'} TLS`, async (t) => {
    const { tls, cert: ca } = secure ? await makeCertificate() : {}
    const server = await startServer(t, { server: { http2: true, tls } })
    t.match(server.url, secure ? /^https:/ : /^http:/)
    const session = http2.connect(server.url, { ca })
    for (const bytes of [text(10), text(3 * MIB)]) {
      const path = `/cas/${sha256(bytes)}`
      t.equal((await sendOverHttp2(session, 'PUT', path, bytes)).status, 200)
      t.ok((await sendOverHttp2(session, 'GET', path)).body.equals(bytes))
      t.equal((await sendOverHttp2(session, 'PUT', '/cas/bad', bytes)).status, 400)
      const overHttp1 = secure
        ? await collect((await once(https.get(server.url + path, { ca }), 'response'))[0])
        : (await server.get(path)).body
      t.ok(overHttp1.equals(bytes))
    }

    for (const code of [http2.constants.NGHTTP2_CANCEL, http2.constants.NGHTTP2_INTERNAL_ERROR]) {
      const cut = session.request({ ':method': 'PUT', ':path': `/ac/${KEY}` }).on('error', () => {})
      await new Promise((resolve) => cut.write('half', resolve))
      await sendOverHttp2(session, 'GET', '/healthz')
      cut.destroy(new Error(`reset ${code}`))
    }
    await eventually('both have ended', async () =>
      /^aria_cache_open_transfers 0$/m.test((await sendOverHttp2(session, 'GET', '/metrics')).body),
    )
    t.equal(
      (await sendOverHttp2(session, 'GET', `/ac/${KEY}`)).status,
      404,
      'a reset stores nothing',
    )
    await Promise.all([server.close(), once(session, 'close')])
  })
}

t.test('a Unix socket is for its owner alone, and is never taken from a live server', async (t) => {
  const path = `${tempDir()}/cache.sock`
  const server = await startServer(t, { storage: IN_MEMORY, server: { listen: `unix:${path}` } })
  t.equal(fs.statSync(path).mode & 0o777, 0o600)
  await t.rejects(
    startServer(t, { storage: IN_MEMORY, server: { listen: `unix:${path}` } }),
    /already in use/,
  )
  t.equal((await server.put(`/ac/${KEY}`, 'x')).status, 200)
})

t.test('shutdown_timeout cuts a transfer that does not finish', async (t) => {
  const server = await startServer(t, { storage: IN_MEMORY, server: { shutdown_timeout: '200ms' } })
  const socket = await openRequest(server.url, 'PUT', `/ac/${KEY}`, { 'content-length': 2 })
  await eventually('it has begun', () => server.metric('open_transfers'))
  await server.close()
  await eventually('it is cut', () => socket.closed)
  t.equal(socket.received, '')
})

t.test('a request with more headers than are read is refused', async (t) => {
  const server = await startServer(t, { storage: IN_MEMORY })
  const padded = (count) => ({
    host: 'localhost',
    ...Object.fromEntries(Array.from({ length: count }, (_, n) => [`x-${n}`, 'x'])),
    'x-forwarded-for': '192.0.2.1',
  })
  t.equal((await server.get('/status', { headers: padded(120) })).status, 403)
  t.equal((await server.get('/status', { headers: padded(200) })).status, 431)
})
