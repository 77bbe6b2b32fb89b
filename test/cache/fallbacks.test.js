import t from 'tap'
import { writer } from '../support/api.js'
import { blake3, sha256, text } from '../support/data.js'
import { grpcClient, writeRequests } from '../support/grpc.js'
import { actionResult, digest, directory, fieldsOf, tree } from '../support/protobuf.js'
import { startServer } from '../support/servers.js'

const server = await startServer(t, {
  grpc: { listen: '127.0.0.1:0' },
  namespaces: [
    { match: 'pr/*', fallback: ['release', 'main'] },
    { match: 'main', fallback: ['archive'] },
  ],
  auth: {
    tokens: [
      writer('ci'),
      writer('pr', { read_namespaces: ['*'], write_namespaces: ['pr/*'] }),
      writer('outsider', { namespaces: ['pr/*'] }),
    ],
  },
})
const [ci, pr, outsider] = ['ci', 'pr', 'outsider'].map(server.as)
const read = async (client, path) => {
  const [{ status, text }, head] = [await client.get(path), await client.head(path)]
  return head.status !== status ? 'HEAD disagrees' : status === 200 ? text : status
}

t.test('in every protocol, reads fall through and writes stay put', async (t) => {
  const paths = [
    ...[`ac/${sha256('a')}`, 'kv/a/b', 'v1/cache/1'].map((route) => (ns) => `/${ns}/${route}`),
    (namespace) => `/v8/artifacts/a1?slug=${namespace}`,
    (namespace) => `/${namespace}/v8/artifacts/a2?slug=web`,
  ]
  for (const at of paths) {
    await ci.put(at('main'), 'trusted')
    t.equal(await read(pr, at('pr/1')), 'trusted', at('pr/1'))
    t.equal(await read(outsider, at('pr/1')), 404, 'not for a token that may not read main')
    t.equal((await pr.put(at('main'), 'poison')).status, 403)
    t.equal((await pr.put(at('pr/1'), 'poison')).status, 200)
    const seen = ['pr/1', 'pr/2', 'main'].map((namespace) => read(pr, at(namespace)))
    t.same(await Promise.all(seen), ['poison', 'trusted', 'trusted'])
  }
  t.equal((await pr.delete('/pr/2/kv/a/b')).status, 404)
  t.equal(await read(ci, '/main/kv/a/b'), 'trusted')
  t.equal(await server.metric('ac_conflicts_total'), 0)
})

t.test('fallbacks are tried in order, and their own are not', async (t) => {
  for (const namespace of ['main', 'release']) await ci.put(`/${namespace}/kv/both`, namespace)
  await ci.put('/archive/kv/old', 'old')
  const seen = ['/pr/1/kv/both', '/main/kv/old', '/pr/1/kv/old'].map((path) => read(pr, path))
  t.same(await Promise.all(seen), ['release', 'old', 404])
})

t.test("a result may need a fallback's blobs, and only for those who may read them", async (t) => {
  const inner = await ci.upload(text(300_000), '/main')
  const folder = await ci.upload(tree(directory({ inner })), '/main')
  const own = await pr.upload(text(10), '/pr/3')
  const path = `ac/${sha256('mixed')}`
  await pr.put(`/pr/3/${path}`, actionResult({ files: { own }, trees: { folder } }))
  t.equal((await pr.get(`/pr/3/${path}`)).status, 200)
  t.equal((await pr.get(`/pr/3/cas/${inner.hash}`)).body.length, 300_000)
  t.equal(await read(outsider, `/pr/3/${path}`), 404)
  t.equal(await read(outsider, `/pr/3/cas/${inner.hash}`), 404)
  t.equal(await read(ci, `/main/cas/${own.hash}`), 404)

  const mains = actionResult({ files: { inner } })
  await ci.put(`/main/${path}`, mains)
  await pr.delete(`/pr/3/cas/${own.hash}`)
  t.same((await pr.get(`/pr/3/${path}`)).body, mains, 'an incomplete one gives way to the fallback')
})

t.test('gRPC follows the same rules', async (t) => {
  const bytes = text(100)
  const blob = await ci.upload(bytes, '/main')
  const [trusted, other] = ['pr', 'outsider'].map((token) =>
    grpcClient(t, server.grpcUrl, { token }),
  )
  const missing = async (grpc) =>
    fieldsOf(await grpc.call('FindMissingBlobs', [1, 'pr/4'], [2, digest(blob)]))[2]?.length ?? 0
  t.same([await missing(trusted), await missing(other)], [0, 1])
  const name = `blobs/blake3/${blake3(bytes)}/100`
  t.same(await trusted.read(`pr/4/${name}`), bytes)
  await trusted.write(writeRequests(`pr/4/uploads/id/${name}`, bytes))
  t.equal(await missing(other), 0, 'a write is stored, although the fallback has the blob')
})
