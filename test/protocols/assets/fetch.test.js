import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { gzipSync } from 'node:zlib'
import t from 'tap'
import { ADMIN, purge } from '../../support/api.js'
import { assetClient, redirectTo, sriOf, startOrigin } from '../../support/assets.js'
import { makeCertificate } from '../../support/certificate.js'
import { blake3, eventually, filesIn, KIB, MIB, sha256, text } from '../../support/data.js'
import { startFetching, sum } from '../../support/fetching.js'
import { codeOf, digestOf } from '../../support/grpc.js'
import { startProxy } from '../../support/proxy.js'
import { spawnServer, startServer } from '../../support/servers.js'

const { origin, mirror, outside, server, ci, dev, serve } = await startFetching(t)
const reader = server.as('read-secret')
t.beforeEach(() => {
  for (const one of [origin, mirror, outside]) one.requests.length = 0
})

t.test(
  "a reader's download is made once for all who wait, verified, and then needs no origin",
  async (t) => {
    for (const algorithm of ['sha256', 'sha384', 'sha512']) {
      for (const bytes of [text(KIB), text(MIB)]) {
        origin.requests.length = 0
        const uri = serve((response) => setTimeout(50).then(() => response.end(bytes)))
        const qualifiers = {
          ...sum(bytes, algorithm),
          'bazel.canonical_id': uri,
          'bazel.auth_headers': '{}',
        }
        const all = await Promise.all([1, 2, 3, 4].map(() => dev.fetch(uri, qualifiers)))
        t.same(all, Array(4).fill({ uri, ...digestOf(bytes) }))
        t.match(
          await dev.fetch('https://gone.invalid/a', sum(bytes, algorithm), {
            oldestMs: Date.now() + 9000,
          }),
          digestOf(bytes),
        )
        t.ok((await reader.get(`/cas/${sha256(bytes)}`)).body.equals(bytes))
        t.equal(origin.requests.length, 1)
      }
    }
    t.equal(
      (await purge(server.as(ADMIN.token), { kind: 'kv', dryRun: true })).matched,
      0,
      'no draft is left',
    )
    t.equal(await server.metric('hits_total', { protocol: 'assets' }), 6)
    t.equal(await server.metric('asset_downloads_total', { outcome: 'stored' }), 6)
  },
)

t.test(
  'it gives the digest that is asked for, and takes any hash of the strongest kind',
  async (t) => {
    const bytes = text(MIB)
    const sri = `${sriOf('other')} ${sriOf('other', 'sha512')} ${sriOf(bytes, 'sha512')}?option`
    t.equal(
      (await dev.fetch(serve(bytes), { 'checksum.sri': sri }, { digestFunction: 9 })).hash,
      blake3(bytes),
    )
    const weak = { 'checksum.sri': `${sriOf(bytes)} ${sriOf('other', 'sha384')}` }
    await t.rejects(dev.fetch(serve(bytes), weak), /checksum does not match$/)
    t.match(await dev.fetch(serve(''), sum('')), digestOf(Buffer.alloc(0)))
    for (const bad of [
      'sha256-short',
      'md5-1B2M2Y8AsgTpgAmY7PhCfg==',
      '',
      `sha256-${sha256('hex')}`,
    ]) {
      t.equal(await codeOf(dev.fetch(serve(bytes), { 'checksum.sri': bad })), 'INVALID_ARGUMENT')
    }
  },
)

t.test('only a writer binds a URL to content, and an old binding is not accepted', async (t) => {
  const [first, second] = [text(MIB), text(99)]
  const uri = serve(first)
  await dev.fetch(uri, sum(first))
  t.match(await ci.fetch(uri), digestOf(first))
  t.equal(origin.requests.length, 2, "a reader's download binds nothing")
  origin.files[new URL(uri).pathname] = second
  t.match(await dev.fetch(uri), digestOf(first))
  t.match(await assetClient(t, server, 'read-secret', 'other').fetch(uri), digestOf(second))
  t.match(await ci.fetch(uri, {}, { oldestMs: Date.now() + 3_600_000 }), digestOf(second))
  t.match(await dev.fetch(uri), digestOf(second))
  await t.rejects(ci.fetch(uri, { 'vcs.commit': 'abc' }), /NOT_FOUND.*vcs\.commit/)
  t.equal(await server.metric('ac_conflicts_total'), 0)
})

t.test('a coding is undone, unless it is the compression of a gzip file', async (t) => {
  const bytes = text(99)
  const coded = (response) =>
    response.writeHead(200, { 'content-encoding': 'gzip' }).end(gzipSync(bytes))
  t.match(await ci.fetch(serve(coded)), digestOf(bytes))
  t.match(await ci.fetch(serve(coded, '.tar.gz')), digestOf(gzipSync(bytes)))
})

t.test('what the list does not name gets no request, not by a redirect either', async (t) => {
  const bytes = text(99)
  for (const at of [mirror, outside]) at.files['/private'] = bytes
  const [host, { port }] = [mirror.url.slice('http://'.length), outside]
  const barred = [
    ...['/private', '/public/../private', '/public/%2e%2e/private', '/public/..%2fprivate'].map(
      (path) => mirror.url + path,
    ),
    `http://${origin.url.slice('http://'.length)}@${host}/private`,
    `https://${host}/public/a`,
    ...['127.0.0.1', 'localhost', '2130706433', '[::ffff:127.0.0.1]'].map(
      (name) => `http://${name}:${port}/private`,
    ),
  ]
  for (const uri of barred) {
    t.equal(await codeOf(dev.fetch(uri, sum(bytes))), 'PERMISSION_DENIED', uri)
    t.equal(await codeOf(dev.fetch(serve(redirectTo(uri)), sum(bytes))), 'PERMISSION_DENIED')
  }
  t.equal(await codeOf(ci.fetch('file:///etc/hostname')), 'NOT_FOUND')
  t.same([mirror.requests, outside.requests], [[], []])
  const closed = await startServer(t, {
    grpc: { listen: '127.0.0.1:0' },
    storage: { backend: 'memory' },
  })
  origin.requests.length = 0
  await t.rejects(
    assetClient(t, closed).fetch(serve(bytes), sum(bytes)),
    /assets\.allow is not set/,
  )
  t.same(origin.requests, [])
})

const spawnWith = (t, allow, env) =>
  spawnServer(t, {
    env: {
      ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0',
      ARIA_CACHE_ASSETS_ALLOW: allow.join(),
      ARIA_CACHE_LOG_LEVEL: 'debug',
      ...env,
    },
  })

t.test('headers go to their own origin alone, and leave no trace', async (t) => {
  const own = await spawnWith(t, [origin.url, mirror.url])
  const client = assetClient(t, own)
  const guarded =
    (bytes) =>
    (response, { headers }) =>
      headers.authorization === 'top-secret' ? response.end(bytes) : response.writeHead(401).end()
  for (const qualifiersFor of [
    () => ({ 'http_header:Authorization': 'top-secret' }),
    () => ({
      'http_header:Authorization': 'wrong',
      'http_header_url:0:authorization': 'top-secret',
    }),
    (uri) => ({
      'bazel.auth_headers': JSON.stringify({ [uri]: { Authorization: ['top-secret'] } }),
    }),
  ]) {
    const bytes = text(99)
    const uri = serve(redirectTo(serve(guarded(bytes))))
    t.match(await client.fetch(uri, qualifiersFor(uri)), digestOf(bytes))
    await t.rejects(client.fetch(uri), /401/)
    const away = serve(redirectTo(serve(redirectTo(serve(guarded(bytes))), '', mirror)))
    await t.rejects(client.fetch(away, qualifiersFor(away)), /401/)
  }
  await client.fetch([serve(404), serve('public', '', mirror)], {
    'http_header_url:0:X-Key': 'top-secret',
  })
  t.notMatch(JSON.stringify(mirror.requests), /top-secret|wrong/)

  const withPassword = `${serve(404).replace('//', '//user:top-secret@')}?key=top-secret`
  for (const qualifiers of [
    {},
    { 'http_header:A': 'top-secret\r\nB: c' },
    { 'bazel.auth_headers': '{top-secret' },
  ]) {
    t.notMatch(
      (await client.fetch(withPassword, qualifiers).catch((error) => error)).message,
      /top-secret/,
    )
  }
  t.equal(origin.requests.at(-1).headers.authorization, `Basic ${btoa('user:top-secret')}`)
  await own.stop()
  t.notMatch(own.output(), /top-secret/)
  t.notOk(filesIn(own.dir).some((file) => fs.readFileSync(file).includes('top-secret')))
})

t.test('the proxy variables are honoured, and a certificate is verified', async (t) => {
  const [trusted, other] = [await makeCertificate(), await makeCertificate()]
  const [secure, impostor] = await Promise.all(
    [trusted, other].map(({ cert, key }) => startOrigin(t, { '/a': 'secure' }, { cert, key })),
  )
  const [web, proxy] = [await startProxy(t, { connectStatus: 403 }), await startProxy(t)]
  const named = serve('proxied', '', mirror).replace('127.0.0.1', 'files.invalid')
  const own = await spawnWith(
    t,
    [named, origin.url, secure.url, impostor.url, `http://*:${outside.port}`],
    {
      HTTP_PROXY: `127.0.0.1:${web.port}`,
      HTTPS_PROXY: proxy.url.replace('//', '//me:p%40ss@'),
      NO_PROXY: `127.0.0.1:${origin.port}`,
      NODE_EXTRA_CA_CERTS: trusted.tls.cert_file,
    },
  )
  const client = assetClient(t, own)
  t.equal((await client.fetch(named)).hash, sha256('proxied'))
  t.equal((await client.fetch(serve('direct'))).hash, sha256('direct'))
  t.equal((await client.fetch(`${secure.url}/a`)).hash, sha256('secure'))
  t.same(proxy.seen, [`CONNECT 127.0.0.1:${secure.port}`])
  t.equal(proxy.headers[0]['proxy-authorization'], `Basic ${btoa('me:p@ss')}`)
  t.match(secure.requests, [
    { headers: { host: `127.0.0.1:${secure.port}`, 'proxy-authorization': undefined } },
  ])
  await t.rejects(client.fetch(`${impostor.url}/a`), /certificate/)
  t.equal(await codeOf(client.fetch(`http://localhost:${outside.port}/a`)), 'PERMISSION_DENIED')
  t.same(web.seen, [`CONNECT files.invalid:${mirror.port}`, `GET ${named}`])
})

t.test('content in a transfer coding other than chunked is refused', async (t) => {
  const zipped = gzipSync('whole')
  const chunked = [`${zipped.length.toString(16)}\r\n`, zipped, '\r\n0\r\n\r\n']
  for (const [coding, parts] of [
    ['identity', ['cut of']],
    ['gzip, chunked', chunked],
  ]) {
    const head = `HTTP/1.1 200 OK\r\nTransfer-Encoding: ${coding}\r\n\r\n`
    const uri = serve(({ socket }) =>
      socket.end(Buffer.concat([head, ...parts].map((part) => Buffer.from(part)))),
    )
    await t.rejects(ci.fetch(uri), /unknown Transfer-Encoding/)
  }
})

t.test('a call for newer content does not join a download that began earlier', async (t) => {
  const held = []
  const uri = serve((response) => (held.length > 0 ? response.end('new') : held.push(response)))
  const early = ci.fetch(uri)
  await eventually('the origin is asked', () => held.length)
  const late = ci.fetch(uri, {}, { oldestMs: Date.now() + 1 })
  await eventually('it is asked again', () => origin.requests.length === 2)
  held[0].end('old')
  t.same([(await early).hash, (await late).hash], [sha256('old'), sha256('new')])
})
