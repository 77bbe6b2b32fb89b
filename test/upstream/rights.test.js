// With an upstream, every credential reads and writes what it could without one.
import t from 'tap'
import { ADMIN, postJson, purge, writer } from '../support/api.js'
import { sha256, text } from '../support/data.js'
import { digestOf } from '../support/grpc.js'
import { actionResult } from '../support/protobuf.js'
import { startServer, TOKENS } from '../support/servers.js'
import {
  startBazelCache,
  startPair,
  statusesOf,
  whenMetric,
  whenSent,
} from '../support/upstream.js'

const FALLBACK = [{ match: 'pr/*', fallback: ['main'] }]
const tokens = [writer('wide'), writer('narrow', { namespaces: ['pr/1'] })]
const [A, B, C] = ['a', 'b', 'c'].map((name) => `/ac/${sha256(name)}`)
const storage = { backend: 'memory' }

t.test('a cache of another kind stands for one namespace, or with * for all', async (t) => {
  for (const [namespace, paths, hits] of [
    [undefined, [A], [200, 404, 404]],
    ['main', [B], [404, 200, 200]],
    ['*', [A, `/main${B}`, `/pr/1${C}`], [200, 404, 404]],
  ]) {
    const old = await startBazelCache(t)
    const upstream = { url: old.url, namespace, write: true, max_age: '0s' }
    const edge = await startServer(t, { upstream, storage, namespaces: FALLBACK })
    await Promise.all([A, `/main${B}`, `/pr/1${C}`].map((path) => edge.put(path, path)))
    await whenSent(edge)
    t.same([...old.entries.keys()].sort(), paths.toSorted(), String(namespace))
    t.same(await statusesOf(edge, [A, `/main${B}`, `/pr/1${C}`, `/main${C}`]), [200, 200, 200, 404])
    const theirs = `/ac/${sha256('theirs')}`
    old.entries.set(theirs, Buffer.from('theirs'))
    t.same(
      await statusesOf(
        edge,
        ['', '/main', '/pr/1'].map((prefix) => prefix + theirs),
      ),
      hits,
    )
  }
})

t.test("the upstream's own fallbacks give a client nothing", async (t) => {
  const { origin, edge } = await startPair(t, {
    storage,
    auth: { tokens },
    origin: { namespaces: FALLBACK },
  })
  const blob = await origin.upload(text(99), '/main')
  const result = actionResult({ files: { blob } })
  const values = ['/kv/a', '/v1/cache/1', '/v8/artifacts/a']
  for (const path of [`/main${A}`, `/pr/1${B}`]) await origin.put(path, result)
  for (const path of values) await origin.put(`/main${path}`, 'of main')
  const paths = [A, B, `/cas/${blob.hash}`, ...values].map((path) => `/pr/1${path}`)
  t.same(await statusesOf(origin, paths), Array(6).fill(200))
  for (const token of ['narrow', 'wide'])
    t.same(await statusesOf(edge.as(token), paths), Array(6).fill(404))
  const sizes = await postJson(edge.as('narrow'), '/pr/1/v1/blobs/sizes', {
    hashes: [blob.hash, sha256('x')],
  })
  t.same(JSON.parse(sizes.text).sizes, [null, null])
})

t.test(
  "a fallback's blob goes up in its own namespace, and only if it was to go anyway",
  async (t) => {
    const before = await startServer(t)
    const unsent = await before.upload(text(99), '/main')
    await before.close()
    const own = { namespaces: FALLBACK, auth: { tokens } }
    const { origin, edge, settings } = await startPair(t, {
      ...own,
      storage: { dir: before.dir },
      upstream: { write: true },
    })
    const wide = edge.as('wide')
    const sent = await wide.upload(text(99), '/main')
    await wide.put(`/pr/1${A}`, actionResult({ files: { sent } }))
    await wide.put(`/pr/1${B}`, actionResult({ files: { unsent } }))
    await whenSent(edge)
    const blobs = ['/main', '/pr/1'].flatMap((prefix) =>
      [sent, unsent].map(({ hash }) => `${prefix}/cas/${hash}`),
    )
    t.same(await statusesOf(origin, blobs), [200, 404, 404, 404])
    t.same(await statusesOf(wide, [`/pr/1${A}`, `/pr/1${B}`]), [200, 200])

    // The upstream has no such rule, so the result is complete only for us.
    const other = await startServer(t, { ...own, storage, upstream: settings })
    t.same(
      await Promise.all(
        ['narrow', 'wide'].map(async (token) => (await other.as(token).get(`/pr/1${A}`)).status),
      ),
      [404, 200],
    )
  },
)

t.test('a link that is revoked, or loses a namespace, serves its copies no longer', async (t) => {
  const ofLink = (more) => ({
    auth: { tokens: [...TOKENS.slice(1), ...(more ? [{ ...TOKENS[0], ...more }] : [])] },
  })
  const { origin, relay, edge, settings } = await startPair(t, {
    upstream: { max_age: '0s', write: true },
  })
  const paths = []
  for (const prefix of ['/a', '/b']) {
    const blob = await origin.upload(text(99), prefix)
    await origin.put(prefix + A, actionResult({ files: { blob } }))
    await origin.put(`${prefix}/kv/a`, 'theirs')
    paths.push(`${prefix}/cas/${blob.hash}`, prefix + A, `${prefix}/kv/a`)
  }
  await edge.put('/a/kv/own', 'ours')
  await whenSent(edge)
  t.same(await statusesOf(edge, paths), Array(6).fill(200))
  const refusing = await startServer(t, { storage, ...ofLink({ namespaces: ['b'] }) })
  const { target } = relay
  relay.intercept = ({ url }) => {
    relay.target = url.startsWith('/b/') ? target : refusing.url
  }
  t.same(await statusesOf(edge, paths), [404, 404, 404, 200, 200, 200])

  relay.intercept = undefined
  relay.target = (await startServer(t, { storage, ...ofLink() })).url
  await edge.get('/a/kv/own')
  await whenMetric(edge, 'upstream_trouble', 1, { reason: 'refusing' })
  await edge.close()
  relay.stop()
  const restarted = await startServer(t, { upstream: settings, storage: { dir: edge.dir } })
  t.same(await statusesOf(restarted, [...paths, '/a/kv/own']), [...Array(6).fill(404), 200])
})

t.test('a client that poses as a server in front gains nothing', async (t) => {
  const server = await startServer(t, { storage, auth: { tokens: [...tokens, ADMIN] } })
  const [narrow, admin] = [server.as('narrow'), server.as(ADMIN.token)]
  const posing = (written) => ({
    headers: {
      'x-aria-cache-via': 'a',
      'x-aria-cache-writer': 'wide',
      'x-aria-cache-written': written,
    },
  })
  await narrow.put('/pr/1/kv/future', 'forged', posing(Date.now() + 1e9))
  await server.as('wide').put('/pr/1/kv/future', 'real', posing(Date.now() + 5))
  t.equal((await narrow.get('/pr/1/kv/future')).text, 'real')
  await narrow.put('/pr/1/kv/old', 'forged', posing(1))
  const since = new Date(Date.now() - 60_000).toISOString()
  t.match(await purge(admin, { writer: 'narrow', since }), {
    deleted: 1,
    examples: [{ writer: 'wide via narrow' }],
  })

  await server.as('wide').put('/main/kv/a', 'a')
  for (const [prefix, removal] of [
    ['', { namespace: 'main', key: 'a' }],
    ['/main', { namespace: '', key: 'a' }],
    ['', { namespace: 'pr/1' }],
    ['', { key: 'a', patterns: [['*']] }],
  ]) {
    const answer = await postJson(narrow, `${prefix}/v1/removals`, {
      id: 'x',
      atMs: Date.now(),
      ...removal,
    })
    t.equal(answer.status, 403, JSON.stringify(removal))
  }

  await purge(admin, { namespace: 'main', key: 'a-secret-name' })
  await purge(admin, { namespace: 'main/*', key: 'a-secret-name' })
  const news = async (token) =>
    (await server.as(token).get('/status', { headers: { 'x-aria-cache-after': '' } })).text
  t.same([/secret/.test(await news('narrow')), /secret/.test(await news('wide'))], [false, true])
})

t.test("bazel-remote's odd answers are no outage, and it gets JSON as JSON", async (t) => {
  const old = await startBazelCache(t)
  const serve = old.intercept
  // As bazel-remote does for a blob in its own backend, and for a hash that is no SHA-256.
  old.intercept = (request, response) => {
    const { method, url, body } = request
    const isBlob = url.includes('/cas/')
    if (method === 'HEAD' && isBlob && old.entries.has(url))
      return response.socket.end('HTTP/1.1 200 OK\r\nContent-Length: -1\r\n\r\n')
    if (method === 'PUT' && isBlob && !url.endsWith(sha256(body)))
      return response.writeHead(500).end()
    return serve(request, response)
  }
  const edge = await startServer(t, { storage, upstream: { url: old.url, write: true } })
  const bytes = text(99)
  old.entries.set(`/cas/${sha256(bytes)}`, bytes)
  old.entries.set(A, actionResult({ files: [digestOf(bytes)] }))
  t.same(
    [
      (await edge.head(`/cas/${sha256(bytes)}`)).headers['content-length'],
      (await edge.get(A)).status,
    ],
    ['99', 200],
  )
  t.equal(await edge.metric('upstream_up'), 1)

  const blake3Blob = await edge.upload(text(99))
  await edge.put(B, actionResult({ files: { blake3Blob } }))
  await edge.put(
    C,
    JSON.stringify({
      exitCode: 0,
      outputFiles: [{ path: 'a', digest: { hash: sha256(bytes), sizeBytes: '99' } }],
    }),
  )
  await whenSent(edge)
  t.same(
    [await edge.metric('upstream_dropped_total', { reason: 'refused' }), old.entries.has(B)],
    [2, false],
  )
  t.same(await statusesOf(edge, [B, `/cas/${blake3Blob.hash}`]), [200, 200])
  t.ok(old.entries.has(C) && old.headers.some((one) => one['content-type'] === 'application/json'))
})
