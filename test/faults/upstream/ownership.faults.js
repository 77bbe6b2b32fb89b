// A write stays ours through outages, evictions and a change of upstream.
import { randomBytes } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { ADMIN, purge, writer } from '../../support/api.js'
import { eventually, inLanes, KIB, MIB, sha256, text } from '../../support/data.js'
import { startServer, TOKENS } from '../../support/servers.js'
import { needs } from '../../support/tools.js'
import {
  startBazelCache,
  startPair,
  statusesOf,
  whenMetric,
  whenSent,
} from '../../support/upstream.js'
import { dropped, restart, writingAndAsking } from '../../support/upstream-writes.js'
import { smallVolume, VOLUME_TOOLS } from '../../support/volume.js'

t.jobs = 3

t.test(
  'another upstream gets nothing that was for the first, and drops nothing of it',
  async (t) => {
    const [{ origin, relay, edge, settings }, other] = [
      await writingAndAsking(t),
      await writingAndAsking(t),
    ]
    await origin.put('/kv/fetched', 'x')
    await Promise.all([edge.get('/kv/fetched'), edge.put('/kv/sent', 'x')])
    await whenMetric(edge, 'entries', 2)
    await whenSent(edge)
    relay.stop()
    await edge.put('/kv/queued', 'x')
    const paths = [
      '/kv/fetched',
      '/kv/sent',
      '/kv/queued',
      `/cas/${(await edge.upload(text(MIB))).hash}`,
    ]
    const moved = await restart(t, edge, other.settings)
    await whenSent(moved)
    await purge(other.admin, { namespace: '*' })
    t.same([await dropped(moved, 'moved'), await other.origin.metric('entries')], [2, 0])
    t.same(await statusesOf(moved, paths), [200, 200, 200, 200])

    await relay.resume()
    const back = await restart(t, moved, settings)
    t.same(await statusesOf(back, paths), [200, 200, 200, 200])
    await whenSent(back)
    t.equal(await origin.metric('entries'), 2)
  },
)

t.test('what was for an earlier upstream is given up also while write is off', async (t) => {
  const [{ relay, edge }, other] = [await writingAndAsking(t), await startPair(t)]
  relay.stop()
  await edge.put('/kv/queued', 'x')
  const moved = await restart(t, edge, other.settings)
  await whenSent(moved)
  t.same([await dropped(moved, 'moved'), await other.origin.metric('entries')], [1, 0])
  t.equal((await moved.get('/kv/queued')).status, 200)
})

t.test(
  'a result that has waited replaces none at a cache that cannot say which is newer',
  async (t) => {
    const old = await startBazelCache(t)
    const edge = await startServer(t, { upstream: { url: old.url, write: true, max_age: '0s' } })
    await whenMetric(edge, 'upstream_up', 1)
    old.stop()
    const [taken, free] = ['a', 'b'].map((name) => `/ac/${sha256(name)}`)
    for (const path of [taken, free]) await edge.put(path, 'ours')
    old.entries.set(taken, Buffer.from('theirs'))
    await old.resume()
    await whenSent(edge)
    t.same(
      [taken, free].map((path) => String(old.entries.get(path))),
      ['theirs', 'ours'],
    )
    old.entries.clear()
    t.same(
      [await statusesOf(edge, [taken, free]), await dropped(edge, 'conflict')],
      [[200, 404], 1],
    )
  },
)

t.test(
  'a value that is evicted before its turn is a miss, and not its older version',
  async (t) => {
    const { origin, relay, edge, settings } = await writingAndAsking(t, {
      storage: { max_size: '4MiB' },
    })
    await origin.put('/kv/a', 'older')
    relay.intercept = ({ method }, response) => method === 'PUT' && response.writeHead(507).end()
    await edge.put('/kv/a', randomBytes(200 * KIB))
    await inLanes(1, 30, (n) => edge.put(`/kv/${n}`, randomBytes(200 * KIB)))
    t.equal((await edge.get('/kv/a')).status, 404)
    relay.intercept = undefined
    await whenSent(edge)
    const next = await restart(t, edge, settings)
    t.same([(await next.get('/kv/a')).status, (await next.head('/kv/a')).status], [404, 404])
    await origin.put('/kv/a', 'newest')
    t.equal((await next.get('/kv/a')).text, 'newest')
  },
)

t.test('a value that fills most of the store stays here, sent or given up', async (t) => {
  const { origin, relay, edge } = await writingAndAsking(t, { storage: { max_size: '8MiB' } })
  relay.intercept = ({ method, url }, response) =>
    method === 'PUT' && url === '/kv/refused' && response.writeHead(413).end()
  await edge.put('/kv/sent', randomBytes(5 * MIB))
  await whenSent(edge)
  t.same([await edge.metric('entries'), await origin.metric('entries')], [1, 1])
  await origin.put('/kv/sent', 'newer')
  t.equal((await edge.get('/kv/sent')).text, 'newer')

  await edge.put('/kv/refused', randomBytes(5 * MIB))
  await whenSent(edge)
  t.equal((await edge.get('/kv/refused')).status, 200)
  await whenSent(edge)
  t.equal(await dropped(edge, 'refused'), 1)
})

for (const [count, bytes] of [
  [110, 100 * KIB],
  [11, MIB],
]) {
  t.test(`sending ${count} writes that nearly fill the store evicts none`, async (t) => {
    const { origin, relay, edge } = await writingAndAsking(t, { storage: { max_size: '16MiB' } })
    relay.stop()
    await inLanes(1, count, (n) => edge.put(`/kv/${n}`, randomBytes(bytes)))
    t.equal(await edge.metric('entries'), count)
    await relay.resume()
    await whenSent(edge)
    t.same([await origin.metric('entries'), await edge.metric('entries')], [count, count])
  })
}

t.test('a write does not wait for ever on a question that the upstream rejects', async (t) => {
  const { relay, edge } = await writingAndAsking(t)
  const statuses = { forbidden: 403, refused: 400 }
  relay.intercept = ({ url }, response) => {
    const status = statuses[url.split('/')[1]]
    return status && response.writeHead(status).end()
  }
  const blob = text(MIB)
  const outputFiles = [{ path: 'a', digest: { hash: sha256(blob), sizeBytes: MIB } }]
  for (const name of Object.keys(statuses)) {
    await edge.put(`/${name}/cas/${sha256(blob)}`, blob)
    await edge.put(`/${name}/ac/${sha256(name)}`, JSON.stringify({ outputFiles }))
  }
  await whenSent(edge)
  t.same([await dropped(edge, 'forbidden'), await dropped(edge, 'refused')], [2, 2])
})

t.test('a result that is held up by its blobs replaces none at another cache', async (t) => {
  const old = await startBazelCache(t)
  const edge = await startServer(t, { upstream: { url: old.url, write: true } })
  await whenMetric(edge, 'upstream_up', 1)
  const [path, answer] = [`/ac/${sha256('a')}`, old.intercept]
  old.intercept = async (request, response) => {
    if (request.method === 'PUT' && request.url !== path) {
      await setTimeout(2500)
      old.entries.set(path, Buffer.from('theirs'))
    }
    return answer(request, response)
  }
  const { hash } = await edge.upload(Buffer.from('x'))
  const outputFiles = [{ path: 'a', digest: { hash, sizeBytes: 1 } }]
  await edge.put(path, JSON.stringify({ outputFiles }))
  await whenSent(edge)
  t.same([String(old.entries.get(path)), await dropped(edge, 'conflict')], ['theirs', 1])
})

t.test('the queue knows the last writing of a key after a restart', async (t) => {
  const storage = { max_size: '4MiB' }
  const { origin, relay, edge, settings } = await writingAndAsking(t, { storage })
  relay.stop()
  await edge.put('/kv/a', 'oldest')
  await origin.put('/kv/a', 'older')
  await edge.put('/kv/a', randomBytes(200 * KIB))
  await inLanes(1, 30, (n) => edge.put(`/kv/${n}`, randomBytes(200 * KIB)))
  await edge.close()
  await relay.resume()
  const next = await startServer(t, { upstream: settings, storage: { ...storage, dir: edge.dir } })
  await whenSent(next)
  t.equal((await next.get('/kv/a')).status, 404)
})

t.test(
  'a volume that is read-only at the start keeps its queue',
  needs(...VOLUME_TOOLS),
  async (t) => {
    const { origin, relay, settings } = await writingAndAsking(t)
    const env = {
      ARIA_CACHE_UPSTREAM_URL: settings.url,
      ARIA_CACHE_UPSTREAM_TOKEN: settings.token,
      ARIA_CACHE_UPSTREAM_WRITE: 'true',
      ARIA_CACHE_UPSTREAM_MAX_AGE: '0s',
    }
    const volume = await smallVolume(t, '64m')
    relay.stop()
    const first = await volume.serve(env)
    await first.put('/kv/before', 'x')
    await first.stop()
    await volume.shell('mount -o remount,ro "$0"')
    const second = await volume.serve(env)
    t.equal(await second.metric('upstream_queue_entries'), 1)
    await volume.shell('mount -o remount,rw "$0"')
    await eventually(
      'it takes writes',
      async () => (await second.put('/kv/after', 'x')).status === 200,
    )
    await second.stop('SIGKILL')
    await relay.resume()
    const third = await volume.serve(env)
    await whenSent(third)
    for (const server of [origin, third])
      t.same(await statusesOf(server, ['/kv/before', '/kv/after']), [200, 200])
  },
)

t.test('a write that has gone from a waiting queue hides only what is older', async (t) => {
  const { origin, relay, edge } = await writingAndAsking(t)
  relay.intercept = ({ method }, response) => method === 'PUT' && response.writeHead(507).end()
  await origin.put('/kv/a', 'older')
  await edge.put('/kv/a', 'ours')
  await purge(edge.as(ADMIN.token), { key: 'a', local: true })
  t.equal((await edge.get('/kv/a')).status, 404)
  for (const text of ['newer', 'newest']) {
    await origin.put('/kv/a', text)
    await eventually(`it reads ${text}`, async () => (await edge.get('/kv/a')).text === text)
  }
})

t.test('writes that the link may not make take no room in the queue', async (t) => {
  const tokens = [...TOKENS, ADMIN, writer('link', { write_namespaces: ['main'] })]
  const { origin, relay, edge } = await writingAndAsking(t, {
    origin: { auth: { tokens } },
    upstream: { token: 'link' },
    storage: { max_size: '2MiB' },
  })
  const flood = (round) =>
    inLanes(8, 120, (n) => edge.put(`/pr/${n}/kv/${String(round).repeat(500)}`, 'x'))
  await flood(1)
  await edge.put('/main/kv/a', 'a')
  await whenSent(edge)
  relay.stop()
  await flood(2)
  await edge.put('/main/kv/b', 'b')
  await relay.resume()
  await whenSent(edge)
  t.same([await origin.metric('entries'), await dropped(edge, 'forbidden')], [2, 240])
})
