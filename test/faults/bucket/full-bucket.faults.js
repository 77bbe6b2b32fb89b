import t from 'tap'
import {
  blob,
  bytesOf,
  nameOf,
  newBucket,
  onEachService,
  POLICY,
  STATE,
  untilItIsOlder,
} from '../../support/bucket.js'
import { eventually, inLanes, KIB, MIB, sha256 } from '../../support/data.js'
import { startServer } from '../../support/servers.js'

t.jobs = 3

onEachService(t, 5, (t, service) => {
  t.test('writes by two replicas start an eviction, which local hits survive', async (t) => {
    const bucket = await newBucket(t, service)
    const foreign = [
      'notes.txt',
      `cas/_/${sha256('x')}`,
      ...['cas/_', 'parts'].map((folder) => `aria-v1/${folder}/notes.txt`),
    ]
    for (const name of foreign) {
      await bucket.behind.put(name, Buffer.from('mine'))
      service.setTime(bucket.settings, name, Date.now() - 30 * 86_400_000)
    }
    const [a, b] = [await bucket.open(POLICY), await bucket.open(POLICY)]
    for (const n of [0, 1]) await a.put(blob(n), bytesOf(n))
    await untilItIsOlder(a.bucket, a.bucket.names.entry(blob(1)))
    const reading = setInterval(() => a.get(blob(0)), 200)
    // Neither writes enough to reach the high mark by itself.
    for (let n = 2; n < 30; n++) await (n % 2 ? a : b).put(blob(n), bytesOf(n))
    await bucket.shrunkTo(0.95 * POLICY.maxBytes)
    clearInterval(reading)
    await eventually('the run has ended', async () => !(await bucket.state()).holder)
    t.same([await bucket.has(blob(0)), await bucket.has(blob(1))], [true, false])
    t.same(
      await Promise.all(foreign.map(bucket.text)),
      foreign.map(() => 'mine'),
    )
    t.equal(await a.has(blob(1)), false, 'a local copy alone is not called present')
    await eventually('both know the size', () =>
      [a, b].every((one) => one.usage().storedBytes <= POLICY.maxBytes),
    )
    t.ok(a.usage().entries >= 15 && a.seen.evicted.size + b.seen.evicted.size >= 11)
  })

  t.test('a use that the throttle held back still saves its entry', async (t) => {
    const bucket = await newBucket(t, service)
    await bucket.overfill()
    const state = { ...(await bucket.state()), oldestMs: 0, scanStartedMs: Date.now() }
    await bucket.behind.put(STATE, Buffer.from(JSON.stringify(state)))
    const reader = await bucket.open()
    await reader.get(blob(0))
    await reader.useTracker.idle()
    const touches = bucket
      .requests()
      .filter(({ kind, name }) => kind === 'touch' && name.includes('/cas/_/'))
    t.same(touches, [])
    await bucket.open(POLICY)
    await bucket.shrunkTo(0.95 * POLICY.maxBytes)
    t.same([await bucket.has(blob(0)), await bucket.has(blob(1))], [true, false])
  })

  t.test('the TTL works over short pages', async (t) => {
    const bucket = await newBucket(t, service)
    await bucket.overfill()
    bucket.intercept((request) => {
      if (request.kind === 'list') service.shortenPage(request, 7)
    })
    const store = await bucket.open({ ttlMs: 600_000, intervalMs: 100 })
    await store.put(blob('young'), bytesOf(0))
    await eventually('all the old have gone', () => store.seen.evicted.ttl === 30, 60_000)
    t.same(
      (await bucket.objects('aria-v1/cas/_/')).map(({ name }) => name),
      [nameOf(blob('young'))],
    )
    t.ok(
      bucket.requests().filter(({ kind }) => kind === 'list').length > 15,
      'there were many pages',
    )
  })

  t.test('a namespace is held to its own limit', async (t) => {
    const bucket = await newBucket(t, service)
    const storage = { backend: service.backend, [service.backend]: bucket.settings }
    const server = await startServer(t, {
      storage,
      namespaces: [{ match: 'pr/*', max_size: '1MiB' }],
    })
    const kept = await server.upload(bytesOf('main'))
    await inLanes(4, 30, (n) => server.put(`/pr/1/cas/${sha256(bytesOf(n))}`, bytesOf(n)))
    await bucket.shrunkTo(MIB + 101 * KIB)
    t.equal((await server.get(`/cas/${kept.hash}`)).status, 200)
  })

  t.test(
    'two replicas come back within max_size while three times as much is written',
    async (t) => {
      const bucket = await newBucket(t, service)
      const maxBytes = 8 * MIB
      const replicas = await Promise.all([1, 2].map(() => bucket.serve({ max_size: maxBytes })))
      const [statuses, perRound] = [new Set(), Math.ceil(maxBytes / bytesOf(0).length)]
      for (let round = 0; round < 3; round++) {
        await inLanes(4, perRound, async (n) => {
          const bytes = bytesOf(round * perRound + n)
          statuses.add((await replicas[n % 2].put(`/cas/${sha256(bytes)}`, bytes)).status)
        })
        await bucket.shrunkTo(maxBytes)
      }
      t.same([...statuses], [200])
      t.ok((await bucket.entryBytes()) > maxBytes / 2, 'and not much less')
    },
  )
})
