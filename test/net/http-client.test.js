import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import { setImmediate } from 'node:timers/promises'
import v8 from 'node:v8'
import vm from 'node:vm'
import t from 'tap'
import { Connector } from '../../dist/net/connector.js'
import { NoConnection, Refusal } from '../../dist/net/failure.js'
import { HttpClient } from '../../dist/net/http-client.js'
import { retrying } from '../../dist/net/retry.js'
import { netSettingsOf } from '../../dist/net/settings.js'
import { startOrigin } from '../support/assets.js'
import { makeCertificate } from '../support/certificate.js'
import { collect, eventually, inChunks, MIB, tempDir, text, writeFiles } from '../support/data.js'
import { freePort } from '../support/http.js'
import { hidden, startProxy, startSocks } from '../support/proxy.js'

const echo = async (response, request) => response.end(await collect(request))
const files = { '/a': 'a', '/echo': echo, '/never': () => {} }
const certificate = await makeCertificate('localhost', tempDir(), ['secure.invalid'])
const { cert, key } = certificate
const [plain, secure] = [await startOrigin(t, files), await startOrigin(t, files, { cert, key })]
const TRUST = { SSL_CERT_FILE: certificate.tls.cert_file }

function clientWith(t, env, options) {
  const client = new HttpClient(netSettingsOf(env), { idleMs: 50_000, ...options })
  t.teardown(() => client.close())
  const ask = async (url, more) => {
    const answer = await client.request({ url: new URL(url), stallMs: 20_000, ...more })
    return String(await collect(answer.chunks()))
  }
  return Object.assign(ask, { client })
}
const failureOf = (promise) => promise.catch((error) => error)

/** A server that sends each reply after a client's next bytes, and then neither reads nor hangs up. */
async function startScripted(t, ...replies) {
  const server = net.createServer(async (socket) => {
    t.teardown(() => socket.destroy())
    socket.on('error', () => {})
    for (const reply of replies) {
      await once(socket, 'data')
      socket.write(reply)
    }
    socket.pause()
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => void server.close())
  return new URL(`http://127.0.0.1:${server.address().port}`)
}

t.test('each scheme goes through its proxy, in a tunnel that is kept', async (t) => {
  const [one, other] = [await startProxy(t), await startProxy(t, { credential: 'me:p@ss' })]
  const https_proxy = other.url.replace('//', '//me:p%40ss@')
  const ask = clientWith(t, { ...TRUST, http_proxy: one.url, https_proxy })
  for (const url of [hidden(plain.url, 'plain'), hidden(secure.url, 'secure')])
    t.same([await ask(`${url}/a`), await ask(`${url}/a`)], ['a', 'a'])
  t.same(
    [one.seen, other.seen],
    [[`CONNECT plain.invalid:${plain.port}`], [`CONNECT secure.invalid:${secure.port}`]],
  )
  t.has(secure.requests.at(-1).headers, { host: `secure.invalid:${secure.port}` })
  t.notMatch(JSON.stringify(secure.requests), /authorization/)
  await t.rejects(ask(`${hidden(secure.url, 'other')}/a`), /other\.invalid\. is not in the cert/)
})

t.test('a proxy that allows no tunnel forwards plain requests, and no others', async (t) => {
  const proxy = await startProxy(t, { connectStatus: 403 })
  const ask = clientWith(t, { ...TRUST, all_proxy: proxy.url })
  const [url, body] = [hidden(plain.url, 'plain'), text(300_000)]
  t.equal(await ask(`${url}/echo`, { method: 'PUT', body: inChunks(body, 999) }), String(body))
  t.equal(await ask(`${url}/a`), 'a')
  t.same(proxy.seen, [`CONNECT plain.invalid:${plain.port}`, `PUT ${url}/echo`, `GET ${url}/a`])
  t.equal(proxy.headers.at(-1)['cache-control'], 'no-cache')
  await t.rejects(ask(`${hidden(secure.url, 'secure')}/a`), /\(all_proxy\): it answered 403 to CON/)
})

t.test('a proxy may speak TLS, or SOCKS', async (t) => {
  const [proxy, socks] = [await startProxy(t, { tls: { cert, key } }), await startSocks(t)]
  const through = (all_proxy, url) => clientWith(t, { ...TRUST, all_proxy })(`${url}/a`)
  t.equal(await through(proxy.url, hidden(secure.url, 'secure')), 'a')
  t.equal(await through(proxy.url, hidden(plain.url, 'plain')), 'a')
  const address = `me:p%40ss@127.0.0.1:${socks.port}`
  t.equal(await through(`socks5h://${address}`, hidden(secure.url, 'secure')), 'a')
  t.equal(await through(`socks5://${address}`, plain.url), 'a')
  t.same(socks.seen, ['me p@ss', 'secure.invalid', 'me p@ss', '127.0.0.1'])
})

t.test('a failure names its cause and no password, and says whether it may pass', async (t) => {
  const [guarded, open] = [await startProxy(t, { credential: 'me:right' }), await startProxy(t)]
  const nobody = `127.0.0.1:${await freePort()}`
  const withPassword = guarded.url.replace('//', '//me:secret@')
  for (const [env, url, kind, message] of [
    [{}, `http://${nobody}`, 'passing', /^cannot connect to 127.*ECONNREFUSED/],
    [
      { http_proxy: `me:secret@${nobody}` },
      plain.url,
      'passing',
      /the proxy .* \(http_proxy\).*REF/,
    ],
    [{ http_proxy: open.url }, `http://${nobody}`, 'passing', /answered 502 to CONNECT$/],
    [{ http_proxy: guarded.url }, plain.url, 'lasting', /407: it wants a user and password$/],
    [{ http_proxy: withPassword }, plain.url, 'lasting', /407: it refuses the user/],
    [{}, plain.url.replace('http', 'https'), 'lasting', /does not speak TLS/],
    [{}, secure.url, 'lasting', /unknown authority.*SSL_CERT_FILE$/],
    [{ SSL_CERT_FILE: '/no/such' }, secure.url, 'lasting', /\/no\/such cannot be read \(ENOENT\)$/],
    [{ SSL_CERT_FILE: certificate.tls.key_file }, secure.url, 'lasting', /no certificate in PEM$/],
  ]) {
    const failure = await failureOf(clientWith(t, env)(`${url}/a`))
    t.type(failure, NoConnection)
    t.match(failure, { kind, message })
    t.notMatch(failure.message, 'secret')
  }
})

t.test('an authority is trusted wherever curl or Node would find it', async (t) => {
  const hash = String(execFileSync('openssl', ['x509', '-hash', '-noout'], { input: cert })).trim()
  const saved = `\ufeffCompany root\r\n${cert.replace(/\r?\n/g, '\r\n')}`
  const dir = writeFiles(tempDir(), { [`${hash}.0`]: cert, saved })
  for (const env of [
    { SSL_CERT_FILE: `${dir}/saved` },
    { SSL_CERT_DIR: `${tempDir()}:${dir}` },
    { NODE_EXTRA_CA_CERTS: `${dir}/saved`, SSL_CERT_FILE: '/no/such' },
  ]) {
    t.equal(await clientWith(t, env)(`${secure.url}/a`), 'a')
  }
  await t.rejects(
    clientWith(t, {})(`${secure.url}/a`),
    /unknown authority/,
    'and by no other client',
  )

  const ask = clientWith(t, { SSL_CERT_FILE: `${dir}/later` })
  await t.rejects(ask(`${secure.url}/a`), /unknown authority/)
  fs.writeFileSync(`${dir}/later`, cert)
  t.equal(await ask(`${secure.url}/a`), 'a')
})

t.test('a silence, a signal or a close ends a request at any stage', async (t) => {
  const held = []
  const mute = net.createServer((socket) => held.push(socket.on('error', () => {}).resume()))
  await once(mute.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => mute.close())
  const address = `127.0.0.1:${mute.address().port}`
  for (const [env, url] of [
    [{}, `http://${address}`],
    [{}, `https://${address}`],
    [{ all_proxy: address }, plain.url],
    [{ all_proxy: `socks5://${address}` }, plain.url],
  ]) {
    const ask = clientWith(t, env)
    for (const more of [{ stallMs: 50 }, { answerMs: 50 }, { signal: AbortSignal.timeout(150) }])
      t.match(await failureOf(ask(url, more)), { kind: 'silent' })
    const before = held.length
    const cut = failureOf(ask(url))
    await eventually('it connects', () => held.length > before)
    ask.client.close()
    t.type(await cut, Error)
  }
  await eventually('every socket is closed', () => held.every(({ destroyed }) => destroyed))

  plain.files['/stalls'] = (response) => response.write('some')
  t.match(await failureOf(clientWith(t, {})(`${plain.url}/stalls`, { stallMs: 100 })), {
    kind: 'silent',
  })
})

t.test(
  'a request on a connection that was closing is sent again, unless that is barred',
  async (t) => {
    const used = new WeakSet()
    plain.files['/once'] = (response, { socket }) =>
      used.has(socket) ? socket.destroy() : used.add(socket) && response.end('fresh')
    const [ask, strict] = [clientWith(t, {}), clientWith(t, {}, { neverResends: true })]
    for (const one of [ask, strict]) await one(`${plain.url}/once`)
    await setImmediate() // The connections go back to their pools.
    t.equal(await ask(`${plain.url}/once`), 'fresh')
    t.match(await failureOf(strict(`${plain.url}/once`)), { kind: 'passing' })
  },
)

t.test('only what may pass is tried again, and never sooner than the server asks', async (t) => {
  const attemptsAt = async (status, headers) => {
    const times = []
    const attempt = async () => {
      times.push(performance.now())
      throw new Refusal(status, 'no', headers)
    }
    await t.rejects(retrying({ attempts: 3, firstPauseMs: 5, maxWaitMs: 400 }, attempt), /^no$/)
    return times
  }
  for (const status of [408, 429, 500, 502, 503, 504]) t.equal((await attemptsAt(status)).length, 3)
  for (const status of [400, 401, 403, 413, 501]) t.equal((await attemptsAt(status)).length, 1)
  const [first, second, third] = await attemptsAt(429, { 'retry-after': '0.3' })
  t.same([second - first >= 300, third], [true, undefined])
  const date = { date: 'Thu, 01 Jan 2026 00:00:00 GMT' }
  t.same(
    ['7', 'Thu, 01 Jan 2026 00:00:09 GMT', 'Wed, 31 Dec 2025 00:00:00 GMT', 'soon', '-1'].map(
      (after) => new Refusal(503, '', { ...date, 'retry-after': after }).retryAfterMs,
    ),
    [7000, 9000, undefined, undefined, undefined],
  )
})

t.test('a server that switches protocols fails the request', async (t) => {
  const url = await startScripted(t, 'HTTP/1.1 101 On\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n')
  t.match(await failureOf(clientWith(t, {})(url)), { kind: 'lasting', message: /answered 101/ })
})

t.test('an answer that a signal has ended never looks whole', async (t) => {
  for (const rest of ['Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n', '\r\nhi']) {
    const [url, ending] = [
      await startScripted(t, `HTTP/1.1 200 OK\r\n${rest}`),
      new AbortController(),
    ]
    const request = { url, stallMs: 20_000, signal: ending.signal }
    const answer = await clientWith(t, {}).client.request(request)
    ending.abort()
    await eventually('it is closed', () => answer.stream.closed)
    t.match(await failureOf(collect(answer.chunks())), { kind: 'silent' })
  }
})

t.test('closing an early answer ends an upload that nobody reads', async (t) => {
  const url = await startScripted(t, 'HTTP/1.1 413 No\r\nContent-Length: 0\r\n\r\n')
  const request = { method: 'PUT', url, body: Buffer.alloc(32 * MIB), stallMs: 20_000 }
  const answer = await clientWith(t, {}).client.request(request)
  const { socket } = answer.stream
  answer.close()
  t.ok(socket.destroyed)
})

t.test('a connection that is kept does not keep the body that it was opened for', async (t) => {
  v8.setFlagsFromString('--expose-gc')
  const collectGarbage = vm.runInNewContext('gc')
  const [url, ask] = [await startScripted(t, 'HTTP/1.1 204 OK\r\n\r\n'), clientWith(t, {})]
  const sent = new WeakRef(Buffer.from('part'))
  await ask(url, { method: 'PUT', body: sent.deref() })
  await eventually('the body is freed', () => {
    collectGarbage()
    return !sent.deref()
  })
})

t.test("what a server says first is not lost when it comes with the proxy's reply", async (t) => {
  const granted = Buffer.from([5, 0, 0, 1, 0, 0, 0, 0, 0, 0, ...Buffer.from('hello')])
  for (const all_proxy of [
    (await startScripted(t, 'HTTP/1.1 200 OK\r\n\r\nhello')).href,
    `socks5://${(await startScripted(t, Buffer.from([5, 0]), granted)).host}`,
  ]) {
    const { signal } = new AbortController()
    const socket = await new Connector({ all_proxy }).connect(new URL(plain.url), signal)
    t.equal(String(socket.read()), 'hello')
    socket.destroy()
  }
})
