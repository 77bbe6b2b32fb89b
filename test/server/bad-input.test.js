import { randomBytes } from 'node:crypto'
import http from 'node:http'
import { brotliCompressSync, gzipSync } from 'node:zlib'
import t from 'tap'
import { eventually, filesIn, KIB, MIB, sha256, text } from '../support/data.js'
import { openRequest } from '../support/http.js'
import { actionResult } from '../support/protobuf.js'
import { IN_MEMORY, startServer, TOKENS } from '../support/servers.js'

const KEY = sha256('key')
const encoded = (name) => ({ 'content-encoding': name })

t.test('bad input is refused in one line, and changes nothing', async (t) => {
  const server = await startServer(t, { storage: { max_blob_size: '20MiB' } })
  const kept = text(MIB)
  const { hash } = await server.upload(kept)
  const hugeTree = actionResult({ trees: { out: { hash, sizeBytes: 33 * MIB } } })

  for (const [status, cause, path, body, headers] of [
    [400, /digest mismatch/, `/cas/${KEY}`, 'other'],
    [400, /digest mismatch/, `/cas/${KEY}`, randomBytes(3 * MIB)],
    [400, /digest mismatch/, `/cas/${hash}`, text(MIB)],
    [400, /64 hex digits/, '/cas/abc', 'x'],
    [400, /64 hex digits/, `/cas/${'g'.repeat(64)}`, 'x'],
    [400, /64 hex digits/, `/ac/${'a'.repeat(5000)}`, 'x'],
    [400, /64 hex digits/, '/cas/', 'x'],
    [400, /64 hex digits/, '/cas/../../etc/passwd', 'x'],
    [400, /percent-encoded/, '/cas/%zz', 'x'],
    [400, /percent-encoded/, `/%ff/ac/${KEY}`, 'x'],
    [400, /\. or \.\./, `/a/%2e%2e/ac/${KEY}`, 'x'],
    [400, /control characters/, `/a%0ab/ac/${KEY}`, 'x'],
    [400, /at most 255 bytes/, `/${'n'.repeat(256)}/ac/${KEY}`, 'x'],
    [400, /Content-Encoding/, `/ac/${KEY}`, 'x', encoded('xz')],
    [400, /br data is damaged/, `/ac/${KEY}`, Buffer.alloc(MIB, 0x11), encoded('br')],
    [
      400,
      /more follows/,
      `/ac/${KEY}`,
      Buffer.concat([brotliCompressSync('x'), kept]),
      encoded('br'),
    ],
    [400, /br data is damaged/, `/ac/${KEY}`, '', encoded('br')],
    [400, /not zstd/, `/ac/${KEY}`, text(2 * MIB), encoded('zstd')],
    [400, /cut short/, `/ac/${KEY}`, '', encoded('zstd')],
    [400, /gzip data is damaged/, `/ac/${KEY}`, text(2 * MIB), encoded('gzip')],
    [400, /whole number/, `/ac/${KEY}`, 'x', { 'x-digest-sizebytes': '-1' }],
    [400, /5 bytes were declared/, `/ac/${KEY}`, 'x', { 'x-digest-sizebytes': '5' }],
    [400, /must be whole/, `/ac/${KEY}`, 'x', { 'content-range': 'bytes 0-0/9' }],
    [413, /max_blob_size/, `/cas/${KEY}`, Buffer.alloc(21 * MIB)],
    [413, /max_blob_size/, `/cas/${KEY}`, Array(30).fill(randomBytes(MIB))],
    [
      413,
      /max_blob_size/,
      `/cas/${KEY}`,
      Array(900).fill(gzipSync(Buffer.alloc(MIB))),
      encoded('gzip'),
    ],
    [413, /limit for AC values/, `/ac/${KEY}`, Array(17).fill(Buffer.alloc(MIB))],
    [413, /output tree/, `/ac/${KEY}`, hugeTree],
  ]) {
    const response = await server.put(path, body, { headers })
    t.equal(response.status, status, `${cause}`)
    t.ok(cause.test(response.text) && /^.{1,250}\n$/.test(response.text), response.text)
  }

  t.match(await server.send('POST', `/cas/${KEY}`), { status: 405, headers: { allow: /PUT/ } })
  t.equal((await server.get('/nothing')).status, 404)
  t.same(filesIn(`${server.dir}/incoming`), [])
  t.equal(await server.metric('entries'), 1)
  t.equal(await server.metric('digest_mismatches_total'), 3)
  t.equal(await server.metric('open_transfers'), 0)
  t.ok((await server.get(`/cas/${hash}`)).body.equals(kept))
})

for (const backend of ['disk', 'memory']) {
  t.test(`a blob too large for a ${backend} cache evicts nothing, even unannounced`, async (t) => {
    const server = await startServer(t, { storage: { backend, max_size: '4MiB' } })
    for (let n = 0; n < 20; n++) await server.upload(randomBytes(100 * KIB))
    const huge = randomBytes(5 * MIB)
    for (const body of [huge, [huge]]) {
      t.match(await server.put(`/cas/${sha256(huge)}`, body), {
        status: 413,
        text: /storage\.max_size/,
      })
    }
    t.equal(await server.metric('entries'), 20)
  })
}

t.test('a refusal reaches the client', async (t) => {
  const server = await startServer(t, { auth: { tokens: TOKENS } })
  const put = (token, headers) =>
    openRequest(server.url, 'PUT', `/ac/${KEY}`, { authorization: `Bearer ${token}`, ...headers })
  const answered = (socket, pattern) =>
    eventually(`${pattern}`, () => pattern.test(socket.received))

  t.test('that has sent no body yet', async (t) => {
    const socket = await put('write-secret', { 'content-length': 1e12 })
    t.ok(await answered(socket, /^HTTP\/1.1 413 .*\n$/s))
    socket.destroy()
  })

  t.test('that reads only after sending everything', async (t) => {
    const socket = (await put('read-secret', { 'content-length': 40 * MIB })).pause()
    t.error(await new Promise((resolve) => socket.write(Buffer.alloc(40 * MIB), resolve)))
    t.ok(await answered(socket.resume(), /^HTTP\/1.1 403 .*write scope\n$/s))
  })

  t.test('that waits for 100 Continue, which only a welcome upload gets', async (t) => {
    const headers = { expect: '100-continue', 'content-length': 1 }
    const [refused, welcome] = [
      await put('read-secret', headers),
      await put('write-secret', headers),
    ]
    t.ok(await answered(refused, /^HTTP\/1.1 403 /))
    await answered(welcome, /^HTTP\/1.1 100 /)
    welcome.write('x')
    t.ok(await answered(welcome, /HTTP\/1.1 200 /))
    for (const socket of [refused, welcome]) socket.destroy()
  })

  t.test('and leaves the connection usable after a short body', async (t) => {
    const agent = new http.Agent({ keepAlive: true })
    const response = await server.as('read-secret').put(`/ac/${KEY}`, text(10 * KIB), { agent })
    t.match(response, { status: 403, headers: { connection: 'keep-alive' } })
    agent.destroy()
  })
})

t.test('an upload that is cut off stores nothing and leaves no file', async (t) => {
  const server = await startServer(t)
  const sockets = []
  for (const kind of ['ac', 'cas']) {
    const socket = await openRequest(server.url, 'PUT', `/${kind}/${KEY}`, {
      'content-length': 9 * MIB,
    })
    socket.write(randomBytes(4 * MIB))
    sockets.push(socket)
  }
  await eventually('it has a file', () => filesIn(`${server.dir}/incoming`).length > 0)
  for (const socket of sockets) socket.destroy()
  await eventually('it has ended', async () => (await server.metric('open_transfers')) === 0)
  t.same(filesIn(`${server.dir}/incoming`), [])
  t.equal(await server.metric('entries'), 0)
})

t.test('beyond max_transfers the answer is 503, and probes still work', async (t) => {
  const server = await startServer(t, { storage: IN_MEMORY, server: { max_transfers: 1 } })
  const socket = await openRequest(server.url, 'PUT', `/ac/${KEY}`, { 'content-length': 2 })
  await eventually('it has begun', () => server.metric('open_transfers'))
  t.match(await server.put(`/ac/${KEY}`, 'x'), { status: 503, headers: { 'retry-after': '1' } })
  t.equal((await server.get('/healthz')).status, 200)
  socket.destroy()
})
