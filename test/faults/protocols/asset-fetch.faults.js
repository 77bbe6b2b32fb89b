import { once } from 'node:events'
import t from 'tap'
import { assetClient, redirectTo } from '../../support/assets.js'
import { eventually, MIB, sha256, text } from '../../support/data.js'
import { startFetching, sum } from '../../support/fetching.js'
import { codeOf, digestOf } from '../../support/grpc.js'
import { startServer } from '../../support/servers.js'

const { origin, mirror, server, ci, dev, serve } = await startFetching(t)

t.test('each URI is tried, and a failure is the failure of the call', async (t) => {
  const bytes = text(MIB)
  const cut = (response) =>
    response
      .writeHead(200, { 'content-length': MIB })
      .write(bytes.subarray(1), () => response.destroy())
  const loop = `${origin.url}/loop`
  origin.files['/loop'] = redirectTo(loop)
  const bad = [
    serve(404),
    serve(text(MIB)),
    serve(cut),
    serve((response) => response.writeHead(206).end(bytes)),
    loop,
  ]
  const before = await server.metric('entries')
  for (const algorithm of ['sha256', 'sha512']) {
    await t.rejects(
      dev.fetch(bad, sum(bytes, algorithm)),
      /UNAVAILABLE.*404.*does not match.*aborted.*206.*40 times/,
    )
  }
  await t.rejects(ci.fetch(serve(cut)), /broke off/)
  await t.rejects(
    ci.fetch(serve(({ socket }) => socket.end('HTTP/1.0 200 OK\r\n\r\nsome'))),
    /no length/,
  )
  for (const large of [text(9 * MIB), (response) => response.write(text(9 * MIB))]) {
    await t.rejects(ci.fetch(serve(large)), /larger than storage.max_blob_size/)
  }
  t.equal(await server.metric('entries'), before)
  const uri = serve(bytes, '', mirror)
  t.same(await dev.fetch([...bad, 'ftp://a/b', uri], sum(bytes)), { uri, ...digestOf(bytes) })
})

t.test('a download ends with its timeout, or soon after its last call', async (t) => {
  let open = 0
  const endless = (response) => {
    open++
    response.on('close', () => open--).write('x')
  }
  t.equal(await codeOf(ci.fetch(serve(endless), {}, { timeoutMs: 200 })), 'DEADLINE_EXCEEDED')
  t.equal(
    await codeOf(ci.fetch(serve(endless), {}, { deadline: Date.now() + 200 })),
    'DEADLINE_EXCEEDED',
  )
  await eventually('both are closed', () => open === 0)

  const [bytes, gate] = [text(99), new EventTarget()]
  const uri = serve((response) => once(gate, 'open').then(() => response.end(bytes)))
  origin.requests.length = 0
  const outlasting = { timeoutMs: 60_000, deadline: Date.now() + 300 }
  t.equal(await codeOf(dev.fetch(uri, sum(bytes), outlasting)), 'DEADLINE_EXCEEDED')
  const retry = dev.fetch(uri, sum(bytes))
  await eventually('it was asked', () => origin.requests.length > 0)
  gate.dispatchEvent(new Event('open'))
  t.same([(await retry).hash, origin.requests.length], [sha256(bytes), 1])
})

t.test('downloads take one slot each, and leave most to builds', async (t) => {
  const startWith = (max_transfers) =>
    startServer(t, {
      server: { max_transfers },
      grpc: { listen: '127.0.0.1:0' },
      assets: { allow: [`${origin.url}/*`] },
    })
  const bytes = text(3 * MIB)
  t.equal((await assetClient(t, await startWith(1)).fetch(serve(bytes))).hash, sha256(bytes))

  const client = assetClient(t, await startWith(4))
  const held = []
  const first = client.fetch(serve((response) => held.push(response)))
  await eventually('the origin is asked', () => held.length)
  t.equal(await codeOf(client.fetch(serve('second'))), 'UNAVAILABLE')
  held[0].end('first')
  await first
  t.equal((await client.fetch(serve('third'))).hash, sha256('third'))
})
