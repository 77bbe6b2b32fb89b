// Origins from which Bazel's own downloader gets its file.

import { gzipSync } from 'node:zlib'
import t from 'tap'
import { redirectTo } from '../../support/assets.js'
import { MIB, sha256, text } from '../../support/data.js'
import { startFetching, sum } from '../../support/fetching.js'
import { codeOf, digestOf } from '../../support/grpc.js'

t.jobs = 4
const { origin, mirror, server, ci, dev, serve, asksFor } = await startFetching(t)
const withHeaders = (headers, bytes) => (response) => response.writeHead(200, headers).end(bytes)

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
  const end = serve('asset', '', mirror)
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
