import t from 'tap'
import { overviewOf } from '../../support/api.js'
import { eventually, KIB, MIB, seeded } from '../../support/data.js'
import { backendsWith, isWithin, present, QUOTA, write } from '../../support/namespace-limits.js'
import { startS3 } from '../../support/s3.js'
import { startServer } from '../../support/servers.js'

const s3 = await startS3(t)
t.jobs = 4

for (const [backend, storageOf] of Object.entries(backendsWith(s3))) {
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
