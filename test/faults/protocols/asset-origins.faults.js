import t from 'tap'
import { MIB, text } from '../../support/data.js'
import { startFetching, sum } from '../../support/fetching.js'
import { codeOf, digestOf } from '../../support/grpc.js'

t.jobs = 4
const { mirror, ci, serve, asksFor } = await startFetching(t)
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
  await ci.fetch([down, serve(bytes, '', mirror)], sum(bytes))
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
