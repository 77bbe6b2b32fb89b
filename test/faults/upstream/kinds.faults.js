import { randomBytes } from 'node:crypto'
import t from 'tap'
import { purge } from '../../support/api.js'
import { makeCertificate } from '../../support/certificate.js'
import { blake3, eventually, inLanes, MIB, sha256, text } from '../../support/data.js'
import { actionResult } from '../../support/protobuf.js'
import { startS3 } from '../../support/s3.js'
import { spawnServer, startServer } from '../../support/servers.js'
import { startFarLine, startPair, whenMetric, whenSent } from '../../support/upstream.js'

t.test("a replica on S3 serves what waits in another's queue", async (t) => {
  const s3 = await startS3(t)
  const storage = { backend: 's3', s3: s3.settings }
  const { origin, relay, edge, settings } = await startPair(t, {
    storage,
    upstream: { write: true, max_age: '0s' },
  })
  const other = await startServer(t, { storage, upstream: settings })
  relay.intercept = ({ method }, response) => method === 'PUT' && response.writeHead(507).end()
  const [file, path] = [await edge.upload(text(MIB)), `/ac/${sha256('action')}`]
  await edge.put(path, actionResult({ files: { file } }))
  t.same([(await other.get(path)).status, (await edge.get(path)).status], [200, 200])
  relay.intercept = undefined
  await whenSent(edge)
  t.same([(await origin.get(path)).status, (await other.get(path)).status], [200, 200])
  await origin.put('/kv/a', 'fetched')
  t.equal((await other.get('/kv/a')).text, 'fetched')
  await origin.delete('/kv/a')
  t.equal((await edge.get('/kv/a')).status, 404)
})

t.test(
  'on S3, a write outlives the folder that had its queue, and is sent once it is read',
  async (t) => {
    const storage = { backend: 's3', s3: (await startS3(t)).settings }
    const upstream = { write: true, max_age: '0s' }
    const { origin, admin, relay, edge, settings } = await startPair(t, { storage, upstream })
    relay.stop()
    const large = randomBytes(6 * MIB)
    await Promise.all([
      edge.put('/kv/a', 'ours'),
      edge.put('/kv/large', large),
      edge.put('/kv/poison', 'x'),
    ])
    await edge.close()
    await purge(admin, { key: 'poison' })
    await relay.resume()
    const next = await startServer(t, { storage, upstream: settings })
    t.same([(await next.get('/kv/a')).text, (await next.get('/kv/poison')).status], ['ours', 404])
    t.ok((await next.get('/kv/large')).body.equals(large))
    await whenSent(next)
    t.same([(await origin.get('/kv/a')).text, await origin.metric('entries')], ['ours', 2])
    await origin.put('/kv/large', 'newer')
    t.equal((await next.get('/kv/large')).text, 'newer')
  },
)

t.test('on S3, what one replica has deleted no other fetches again', async (t) => {
  const storage = { backend: 's3', s3: (await startS3(t)).settings }
  const { origin, edge, settings } = await startPair(t, {
    storage,
    upstream: { token: 'read-secret' },
  })
  const other = await startServer(t, { storage, upstream: settings })
  const names = Array.from({ length: 6 }, (_, n) => `/kv/${n}`)
  for (const path of names) await origin.put(path, 'theirs')
  await Promise.all(names.map((path, n) => [edge, other][n % 2].delete(path)))
  const statuses = (server) =>
    Promise.all(names.map(async (path) => (await server.get(path)).status))
  for (const server of [edge, other])
    await eventually('all are gone', async () =>
      (await statuses(server)).every((one) => one === 404),
    )
  t.same(await statuses(await startServer(t, { storage, upstream: settings })), Array(6).fill(404))
})

t.test('300 large reads at once all hit', async (t) => {
  const origin = await startServer(t, { storage: { max_size: '1GiB' } })
  const blobs = []
  await inLanes(8, 300, async () => blobs.push(await origin.upload(randomBytes(MIB / 2))))
  const upstream = { url: await startFarLine(t, origin.url, 100) }
  const edge = await startServer(t, { upstream, storage: { max_size: '1GiB' } })
  const isHit = async ({ hash }) => blake3((await edge.get(`/cas/${hash}`)).body) === hash
  t.equal((await Promise.all(blobs.map(isHit))).filter(Boolean).length, 300)
})

t.test("the upstream's certificate is verified", async (t) => {
  const { tls } = await makeCertificate()
  const origin = await startServer(t, { server: { tls } })
  const env = {
    ARIA_CACHE_UPSTREAM_URL: origin.url.replace('127.0.0.1', 'localhost'),
    ARIA_CACHE_UPSTREAM_WRITE: '1',
  }
  const wary = await spawnServer(t, { env })
  await whenMetric(wary, 'upstream_trouble', 1, { reason: 'down' })
  t.match(wary.output(), /self.signed certificate/)
  const edge = await spawnServer(t, { env: { ...env, NODE_EXTRA_CA_CERTS: tls.cert_file } })
  await edge.put('/kv/a', 'a')
  await whenSent(edge)
  t.equal(await edge.metric('upstream_requests_total', { outcome: 'stored' }), 1)
})
