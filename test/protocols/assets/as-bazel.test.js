// Origins from which Bazel's own downloader gets its file.
import { gzipSync } from 'node:zlib'
import t from 'tap'
import { assetClient, redirectTo, sriOf, startOrigin } from '../../support/assets.js'
import { MIB, sha256, text } from '../../support/data.js'
import { codeOf, digestOf } from '../../support/grpc.js'
import { startServer, TOKENS } from '../../support/servers.js'

t.jobs = 4
const [origin, mirror] = [await startOrigin(t), await startOrigin(t)]
const server = await startServer(t, {
  grpc: { listen: '127.0.0.1:0' },
  auth: { tokens: TOKENS },
  assets: { allow: [origin.url, mirror.url] },
})
const [ci, dev] = ['write-secret', 'read-secret'].map((token) => assetClient(t, server, token))

let served = 0
/** A URL that gives each answer in turn, and then keeps giving the last. */
function serve(answers, at = origin) {
  const path = `/${served++}`
  const left = [answers].flat()
  at.files[path] = (response, request) => {
    const answer = left.length > 1 ? left.shift() : left[0]
    if (typeof answer === 'function') answer(response, request)
    else if (typeof answer === 'number') response.writeHead(answer).end()
    else response.end(answer)
  }
  return at.url + path
}
const asksFor = (uri) =>
  [origin, mirror].flatMap(({ url, requests }) => requests.filter((one) => url + one.url === uri))
const sum = (bytes, algorithm) => ({ 'checksum.sri': sriOf(bytes, algorithm) })
const withHeaders = (headers, bytes) => (response) => response.writeHead(200, headers).end(bytes)
const hangUp = (response) => response.destroy()
const cutAfter = (bytes, end, headers) => (response) =>
  response
    .writeHead(200, { 'content-length': bytes.length, ...headers })
    .write(bytes.subarray(0, end), hangUp.bind(null, response))

t.test('a failure that passes is tried again', async (t) => {
  const tries = [403, 408, 429, 500, 502, 503, 504, hangUp, 'cut'].map(async (failure) => {
    const bytes = text(MIB)
    const uri = serve([failure === 'cut' ? cutAfter(bytes, 1000) : failure, bytes])
    t.match(await ci.fetch(uri, sum(bytes)), digestOf(bytes), String(failure))
  })
  await Promise.all(tries)

  const times = []
  const busy = (response) =>
    times.push(performance.now()) > 1
      ? response.end('now')
      : response.writeHead(429, { 'retry-after': '1' }).end()
  await ci.fetch(serve(busy))
  t.ok(times[1] - times[0] >= 1000)
})

t.test('one that stays is UNAVAILABLE, which Bazel retries, and holds up no mirror', async (t) => {
  const [down, gone, bytes] = [serve(502), serve(404), text(99)]
  await ci.fetch([down, serve(bytes, mirror)], sum(bytes))
  t.equal(asksFor(down).length, 1)
  await t.rejects(ci.fetch([gone, down]), /UNAVAILABLE.*404.*502/)
  t.same([asksFor(gone).length, asksFor(down).length], [1, 5])
  for (const status of [401, 403, 404, 501])
    t.equal(await codeOf(ci.fetch(serve(status))), 'NOT_FOUND')
})

t.test('a download that breaks off goes on from there, if it is the same file', async (t) => {
  const rest = (bytes, headers) => (response, request) => {
    const from = Number(/\d+/.exec(request.headers.range ?? '0')[0])
    const range = `bytes ${from}-${bytes.length - 1}/${bytes.length}`
    const status = request.headers.range ? 206 : 200
    response.writeHead(status, { 'content-range': range, ...headers }).end(bytes.subarray(from))
  }
  const ranges = { 'accept-ranges': 'bytes' }
  const [a, b, c, d] = [1, 2, 3, 4].map(() => text(MIB))
  const tagged = (etag) => ({ ...ranges, etag })
  const verified = serve([cutAfter(a, 5000, ranges), rest(a)])
  const same = serve([cutAfter(b, 5000, tagged('"b"')), rest(b, tagged('"b"'))])
  t.match([await ci.fetch(verified, sum(a)), await ci.fetch(same)], [digestOf(a), digestOf(b)])
  for (const uri of [verified, same]) t.equal(asksFor(uri)[1].headers.range, 'bytes=5000-')
  for (const [before, after] of [
    [tagged('"c"'), tagged('"d"')],
    [ranges, ranges],
  ]) {
    t.match(await ci.fetch(serve([cutAfter(c, 5000, before), rest(d, after)])), digestOf(d))
  }
})

t.test('a rest that stops short of the end is not taken for the file', async (t) => {
  const [bytes, headers] = [text(MIB), { 'accept-ranges': 'bytes', etag: '"a"' }]
  const cut = (response) =>
    response.writeHead(200, headers).write(bytes.subarray(0, 5000), () => response.destroy())
  for (const total of [MIB, '*']) {
    const some = (response) =>
      response
        .writeHead(206, { ...headers, 'content-range': `bytes 5000-5999/${total}` })
        .end(bytes.subarray(5000, 6000))
    t.match(await ci.fetch(serve([cut, some, bytes])), digestOf(bytes))
  }
})

t.test('a download whose resumption is refused starts again', async (t) => {
  const bytes = text(MIB)
  const uri = serve([cutAfter(bytes, 5000, { 'accept-ranges': 'bytes' }), 416, bytes])
  t.match(await ci.fetch(uri, sum(bytes)), digestOf(bytes))
})

t.test('the checksum decides what a Content-Encoding means', async (t) => {
  for (const coding of ['gzip', 'x-gzip']) {
    for (const [client, algorithm] of [
      [ci, 'sha256'],
      [dev, 'sha512'],
    ]) {
      const [plain, tarball, mislabelled] = [text(MIB), gzipSync(text(MIB)), text(99)]
      for (const [sent, wanted] of [
        [gzipSync(plain), plain],
        [tarball, tarball],
        [mislabelled, mislabelled],
      ]) {
        const uri = serve(withHeaders({ 'content-encoding': coding }, sent))
        t.match(await client.fetch(uri, sum(wanted, algorithm)), digestOf(wanted))
      }
    }
  }
  const wrong = serve(withHeaders({ 'content-encoding': 'gzip' }, gzipSync('a')))
  await t.rejects(ci.fetch(wrong, sum('b')), /NOT_FOUND.*does not match/)
  for (const coding of ['br', 'zstd', 'deflate', 'gzip, gzip', 'UTF-8', 'aws-chunked']) {
    const bytes = text(99)
    const uri = serve(withHeaders({ 'content-encoding': coding }, bytes))
    if (/UTF|aws/.test(coding)) t.match(await ci.fetch(uri), digestOf(bytes))
    else await t.rejects(ci.fetch(uri), /Content-Encoding.*needs a checksum/)
    t.match(await ci.fetch(uri, sum(bytes)), digestOf(bytes))
  }
})

t.test('a redirect keeps the headers that are no secret', async (t) => {
  const end = serve('asset', mirror)
  await ci.fetch(serve(redirectTo(end)), {
    'http_header:Accept': 'application/octet-stream',
    'http_header:User-Agent': 'mine',
    'http_header:X-GitHub-Api-Version': '2022-11-28',
    ...{ 'http_header:Private-Token': 'secret', 'http_header:Cookie': 'secret' },
  })
  const [{ headers }] = asksFor(end)
  t.has(headers, { accept: 'application/octet-stream', 'user-agent': 'mine' })
  t.equal(headers['x-github-api-version'], '2022-11-28')
  t.notMatch(JSON.stringify(headers), 'secret')
})

t.test('long chains, raw paths, sloppy headers and ranges all work', async (t) => {
  let uri = serve('far')
  for (let hops = 0; hops < 39; hops++) uri = serve(redirectTo(uri))
  t.equal((await ci.fetch(uri)).hash, sha256('far'))

  origin.files['/a%20%C3%A4'] = 'named'
  const raw = (head) => (response) => response.socket.end(head)
  const moved = serve(raw('HTTP/1.1 302 Found\r\nLocation: /a ä\r\nContent-Length: 0\r\n\r\n'))
  t.equal((await ci.fetch(moved)).hash, sha256('named'))
  const sloppy = `HTTP/1.0 200 OK\nX-Policy: ${'x'.repeat(40_000)}\nX-Name: a\x01b\n\nsloppy`
  t.equal((await ci.fetch(serve(raw(sloppy)), sum('sloppy'))).hash, sha256('sloppy'))

  const ranged = serve((response, { headers }) =>
    headers.range ? response.writeHead(206).end('wh') : response.end('whole'),
  )
  t.equal((await ci.fetch(ranged, { 'http_header:Range': 'bytes=0-1' })).hash, sha256('wh'))
  t.equal((await ci.fetch(ranged)).hash, sha256('whole'))
})

t.test('a SHA-1 is verified, and finds content only together with its URL', async (t) => {
  const bytes = text(MIB)
  const [uri, sha1] = [serve(bytes), sum(bytes, 'sha1')]
  await t.rejects(ci.fetch(serve('other'), sha1), /does not match/)
  for (const client of [dev, dev, ci, ci, dev])
    t.match(await client.fetch(uri, sha1), digestOf(bytes))
  t.equal(asksFor(uri).length, 3, "a reader's download binds nothing, and a writer's does")
  for (const client of [ci, dev]) t.equal(await codeOf(client.fetch(serve(404), sha1)), 'NOT_FOUND')
})

t.test("a reader's download without a checksum is that reader's alone", async (t) => {
  const [first, second, third] = [text(MIB), text(99), text(99)]
  const uri = serve([first, second, third])
  t.match(await dev.fetch(uri), digestOf(first))
  t.ok((await server.as('read-secret').get(`/cas/${sha256(first)}`)).body.equals(first))
  t.match([await dev.fetch(uri), await ci.fetch(uri)], [digestOf(second), digestOf(third)])
})
