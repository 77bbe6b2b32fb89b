import { once } from 'node:events'
import http2 from 'node:http2'
import net from 'node:net'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { collect, eventually, MIB } from '../../support/data.js'
import {
  callHeaders,
  cancel,
  connectRaw,
  DATA,
  frame,
  GOAWAY,
  open,
  RESET,
  requestHeaders,
  uint32,
  WINDOW,
} from '../../support/raw-http2.js'
import { spawnServer, startServer } from '../../support/servers.js'

const { NGHTTP2_CANCEL } = http2.constants
const quiet = (emitter) => emitter.on('error', () => {})
const closed = (stream) => new Promise((resolve) => stream.on('close', resolve))

function connect(t, url, options) {
  const session = quiet(http2.connect(url, options))
  t.teardown(() => session.destroy())
  return session
}

const openTransfers = (server, count) =>
  eventually(`${count} are open`, async () => (await server.metric('open_transfers')) === count)

t.test('a connection that stalls as a whole is closed, and gets only its own bytes', async (t) => {
  // Long enough for a busy machine to fill the socket first.
  const server = await startServer(t, { server: { http2: true, stall_timeout: '6s' } })
  await server.put('/kv/own', Buffer.alloc(12 * MIB, 'a'))
  await server.put('/other/kv/secret', Buffer.alloc(2 * MIB, 'secret'))

  const upstream = quiet(net.connect(new URL(server.url).port, '127.0.0.1'))
  const proxy = net.createServer((socket) => {
    quiet(socket).pipe(upstream)
    upstream.on('data', (chunk) => socket.write(chunk)).on('close', () => socket.end())
  })
  await once(proxy.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => proxy.close())
  const session = connect(t, `http://127.0.0.1:${proxy.address().port}`, { maxSessionMemory: 900 })
  await once(session, 'localSettings')
  session.setLocalWindowSize(1024 * MIB)
  upstream.pause()

  const received = []
  const streams = Array.from({ length: 200 }, () =>
    quiet(session.request({ ':path': '/kv/own' })).on('data', (chunk) => received.push(chunk)),
  )
  await openTransfers(server, streams.length)
  await openTransfers(server, 0)
  await setTimeout(1500) // The stall goes on after the server has given up.
  await Promise.all(Array.from({ length: 20 }, () => server.get('/other/kv/secret')))
  upstream.resume()
  await eventually('all are over', () => streams.every((stream) => stream.closed))
  const bytes = Buffer.concat(received)
  t.ok(bytes.length > 0 && bytes.equals(Buffer.alloc(bytes.length, 'a')))
  t.ok(await eventually('it is closed', () => session.destroyed))
  t.equal(await server.metric('connections_ended_total', { reason: 'stall' }), 1)
})

t.test('a stream that stalls is reset, stores nothing and leaves its connection', async (t) => {
  const server = await startServer(t, { server: { http2: true, stall_timeout: '3s' } })
  await server.put('/kv/large', Buffer.alloc(4 * MIB))
  const session = connect(t, server.url)
  await once(session, 'localSettings')
  const download = quiet(session.request({ ':path': '/kv/large' }))
  const upload = quiet(session.request({ ':method': 'PUT', ':path': '/kv/half' }))
  session.setLocalWindowSize(64 * MIB)
  upload.write('half')
  await openTransfers(server, 2)
  await openTransfers(server, 0)
  await eventually('both are reset', () => download.closed && upload.closed)
  t.same([download.rstCode, upload.rstCode], [NGHTTP2_CANCEL, NGHTTP2_CANCEL])
  t.equal((await server.get('/kv/half')).status, 404)
  t.equal((await collect(session.request({ ':path': '/kv/large' }))).length, 4 * MIB)
})

t.test('a small response that is cancelled halfway does not hold up a shutdown', async (t) => {
  const server = await startServer(t, { server: { http2: true } })
  await server.put('/kv/small', Buffer.alloc(30_000))
  const session = connect(t, server.url, { settings: { initialWindowSize: 1000 } })
  await once(session, 'localSettings')
  const stream = quiet(session.request({ ':path': '/kv/small' }))
  await once(stream, 'response')
  stream.close()
  await closed(stream.resume())
  await t.resolves(server.close())
})

const BOTH = { env: { ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0', ARIA_CACHE_SERVER_HTTP2: 'true' } }

for (const [protocol, headers] of [
  ['grpc', callHeaders('Write')],
  ['http2', requestHeaders('PUT', '/kv/flood')],
]) {
  t.test(`a flood of resets ends its ${protocol} connection, and is logged`, async (t) => {
    const server = await spawnServer(t, BOTH)
    const raw = await connectRaw(t, protocol === 'grpc' ? server.grpcUrl : server.url)
    let sent = 0
    while (!raw.socket.destroyed && sent < 2_000_000) {
      const ids = Array.from({ length: 100 }, () => 2 * sent++ + 1)
      await raw.send(ids.flatMap((id) => [open(id, headers), cancel(id)]))
      await new Promise(setImmediate)
    }
    t.ok(raw.socket.destroyed && sent > 100_000)
    t.equal(await server.metric('connections_ended_total', { protocol, reason: 'flood' }), 1)
    const line = await eventually('it is logged', () => server.logs().find((one) => one.peer))
    t.match(line, { level: 'warn', protocol, reason: 'flood', peer: /^127\.0\.0\.1:/ })
  })
}

t.test('data that is on its way to refused uploads does not end their connection', async (t) => {
  const server = await spawnServer(t, BOTH)
  const raw = await connectRaw(t, server.url)
  await raw.send(frame(WINDOW, 0, 0, uint32(2 ** 30)))
  const refused = requestHeaders('PUT', '/cas/bad', { 'content-length': String(9 * MIB) })
  for (let round = 0; round < 100; round++) {
    const ids = Array.from({ length: 100 }, (_, n) => 200 * round + 2 * n + 1)
    await raw.send(ids.map((id) => open(id, refused)))
    await raw.first(RESET, ids.at(-1))
    t.notOk(raw.frames.splice(0).some(({ type }) => type === GOAWAY))
    await raw.send(
      ids.flatMap((id) => [...Array(4).fill(frame(DATA, 0, id, Buffer.of(1))), cancel(id)]),
    )
  }
})

t.test('a breach of HTTP/2 on the HTTP port is logged and counted', async (t) => {
  const server = await spawnServer(t, BOTH)
  const raw = await connectRaw(t, server.url)
  await raw.send(frame(DATA, 0, 0))
  await raw.closed
  t.match(await eventually('it is logged', () => server.logs().find((one) => one.peer)), {
    reason: 'protocol',
  })
  t.equal(await server.metric('connections_ended_total', { protocol: 'http2' }), 1)
})
