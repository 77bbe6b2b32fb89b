import t from 'tap'
import { overviewOf } from '../../support/api.js'
import { eventually, KIB, MIB, sha256 } from '../../support/data.js'
import { backendsWith, isWithin, present, QUOTA, write } from '../../support/namespace-limits.js'
import { startS3 } from '../../support/s3.js'
import { startServer } from '../../support/servers.js'

const s3 = await startS3(t)
t.jobs = 4

for (const [backend, storageOf] of Object.entries(backendsWith(s3))) {
  t.test(`${backend}: a rule's TTL may be shorter or longer than the cache's`, async (t) => {
    const server = await startServer(t, {
      storage: await storageOf(),
      eviction: { ttl: '2s', interval: '200ms' },
      namespaces: [
        { match: 'release', ttl: '1h' },
        { match: 'pr/*', ttl: '1s' },
      ],
    })
    // The oldest, so it would expire no later than the others.
    const paths = await write(server, 1, 100, () => 'release')
    paths.push(...(await write(server, 2, 100, (n) => ['pr/1', 'main'][n])))
    await eventually(
      'two have expired',
      async () => (await server.metric('evictions_total')) >= 2,
      60_000,
    )
    t.same(await Promise.all(paths.map((path) => present(server, [path]))), [1, 0, 0])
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
