import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { overviewOf } from '../support/api.js'
import { eventually, inLanes, KIB, MIB, seeded, sha256, tempDir } from '../support/data.js'
import { startS3 } from '../support/s3.js'
import { startServer } from '../support/servers.js'

const s3 = await startS3(t)
t.jobs = 4

const BACKENDS = {
  disk: async () => ({ dir: tempDir(), max_size: '16MiB' }),
  memory: async () => ({ backend: 'memory', max_size: '16MiB' }),
  s3: async () => ({ backend: 's3', s3: { ...(await s3.newBucket()), max_size: '16MiB' } }),
}
const QUOTA = [{ match: 'pr/*', max_size: '25%' }]

/** Stores values under numbers, and resolves to their paths. */
async function write(server, count, bytes, namespaceOf) {
  const paths = Array.from({ length: count }, (_, n) => `/${namespaceOf(n)}/kv/${bytes}-${n}`)
  await inLanes(4, count, async (n) => {
    const { status, text } = await server.put(paths[n], seeded(paths[n], bytes))
    if (status !== 200) throw new Error(text)
  })
  return paths
}

async function present(server, paths) {
  const answers = await Promise.all(paths.map((path) => server.get(path)))
  return answers.filter(({ status }) => status === 200).length
}

const isWithin = async (server, bytes) =>
  (await server.metric('evictions_total')) > 0 &&
  (await server.metric('namespace_stored_bytes', { match: 'pr/*' })) <= bytes

for (const [backend, storageOf] of Object.entries(BACKENDS)) {
  for (const bytes of [8 * KIB, 300 * KIB].slice(backend === 's3' ? 1 : 0)) {
    t.test(`${backend}: a flood of ${bytes}-byte entries evicts only its own`, async (t) => {
      const server = await startServer(t, { storage: await storageOf(), namespaces: QUOTA })
      const main = await write(server, 20, 100 * KIB, () => 'main')
      const flood = await write(server, Math.ceil((40 * MIB) / bytes), bytes, (n) => `pr/${n % 7}`)
      await eventually('they are within their share', () => isWithin(server, 4 * MIB), 90_000)
      t.equal(await present(server, main), 20)
      t.equal(await present(server, flood.slice(0, 20)), 0)
      // A bucket tells times only to the second.
      if (backend !== 's3') t.equal(await present(server, flood.slice(-5)), 5)
      t.equal(await server.metric('namespace_max_bytes', { match: 'pr/*' }), 4 * MIB)
      const [rule] = (await overviewOf(server)).rules
      t.has(rule, { match: 'pr/*', maxBytes: 4 * MIB, ttlMs: null })
      t.ok(
        rule.storedBytes > 2 * MIB && Math.abs(rule.storedBytes / rule.entries / bytes - 1) < 0.1,
      )
      t.match(await server.put('/pr/1/kv/huge', seeded(1, 5 * MIB)), {
        status: 413,
        text: /pr\/\*/,
      })
    })
  }

  t.test(`${backend}: a rule's TTL may be shorter or longer than the cache's`, async (t) => {
    const server = await startServer(t, {
      storage: await storageOf(),
      eviction: { ttl: '2s', interval: '200ms' },
      namespaces: [
        { match: 'release', ttl: '1h' },
        { match: 'pr/*', ttl: '1s' },
      ],
    })
    const paths = await write(server, 3, 100, (n) => ['pr/1', 'main', 'release'][n])
    await eventually(
      'two have expired',
      async () => (await server.metric('evictions_total')) >= 2,
      60_000,
    )
    await setTimeout(1000)
    t.same(await Promise.all(paths.map((path) => present(server, [path]))), [0, 0, 1])
  })

  if (backend === 'memory') continue
  t.test(`${backend}: a new rule counts and limits what was stored before it`, async (t) => {
    const storage = await storageOf()
    const first = await startServer(t, { storage })
    const main = await write(first, 10, 100 * KIB, () => 'main')
    await write(first, 80, 100 * KIB, (n) => `pr/%C3%A9_${n % 3}`)
    await first.close()
    const server = await startServer(t, { storage, namespaces: QUOTA })
    await eventually('they are within their share', () => isWithin(server, 4 * MIB), 90_000)
    t.equal(await present(server, main), 10)
  })
}

t.test('uploads that together exceed a rule do not wait for each other', async (t) => {
  const server = await startServer(t, { storage: { max_size: '64MiB' }, namespaces: QUOTA })
  const answers = await Promise.all(
    [1, 2, 3].map((n) => server.put(`/pr/${n}/kv/a`, seeded(n, 10 * MIB))),
  )
  const statuses = answers.map(({ status }) => status)
  t.ok(
    statuses.includes(200) && statuses.every((status) => [200, 507].includes(status)),
    String(statuses),
  )
})

t.test("the gaps that a rule leaves between others' entries cost those nothing", async (t) => {
  const server = await startServer(t, { storage: { max_size: '32MiB' }, namespaces: QUOTA })
  const mixed = await write(server, 1400, 16 * KIB, (n) => (n % 6 ? 'main' : 'pr/1'))
  await write(server, 3000, 8 * KIB, () => 'pr/2')
  const main = mixed.filter((path) => path.startsWith('/main'))
  t.equal(await present(server, main), main.length)
})

t.test('the dashboard shows a rule to those who may see all of its namespaces', async (t) => {
  const tokens = [['*'], ['pr/*'], ['pr/1'], ['main']].map((namespaces) => ({
    name: String(namespaces),
    token: sha256(String(namespaces)),
    namespaces,
  }))
  const namespaces = [...QUOTA, { match: 'main', ttl: '1d' }, { match: 'x', fallback: ['main'] }]
  const server = await startServer(t, { namespaces, auth: { tokens } })
  const seen = await Promise.all(tokens.map(({ token }) => overviewOf(server.as(token))))
  t.same(
    seen.map(({ rules }) => rules.map(({ match }) => match)),
    [['pr/*', 'main'], ['pr/*'], [], ['main']],
  )
})
