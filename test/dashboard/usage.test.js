import fs from 'node:fs'
import { gunzipSync, gzipSync } from 'node:zlib'
import t from 'tap'
import { cappedUses } from '../../dist/dashboard/history/credential-uses.js'
import { credentialUsage, storageUsage } from '../../dist/dashboard/schemas/usage.js'
import { StorageSurvey } from '../../dist/dashboard/usage/storage-survey.js'
import { CacheError } from '../../dist/errors.js'
import { ADMIN, overviewOf, writer } from '../support/api.js'
import { movableClock } from '../support/clock.js'
import { eventually, KIB, MIB, seeded } from '../support/data.js'
import { jsonOf } from '../support/marks.js'
import { startS3 } from '../support/s3.js'
import { startServer } from '../support/servers.js'

const lead = { name: 'lead', token: 'lead', scopes: ['admin'], namespaces: ['web'] }
const auth = { tokens: [writer('ci'), writer('ann'), ADMIN, lead] }
const builds = { retention: '0s' }
const listed = (ask) =>
  eventually('the store is listed', async () => {
    const usage = await ask()
    return usage.progress === null && usage
  })

t.test('who uses the cache is kept across restarts', async (t) => {
  const first = await startServer(t, { auth, builds })
  await first.as('ci').put('/main/kv/a', 'abc')
  await first.as('ci').get('/web/kv/none')
  await first.as('ann').get('/main/kv/a')
  await first.close()
  const restartMs = Date.now()
  const server = await startServer(t, { auth, builds, storage: { dir: first.dir } })
  await server.as('ann').get('/main/kv/a')

  const admin = server.as(ADMIN.token)
  const { credentials } = credentialUsage.strict().parse(await jsonOf(admin, 'usage/credentials'))
  t.has(credentials, [
    { name: 'ann', hits: 2, misses: 0, sentBytes: 6 },
    { name: 'ci', hits: 0, misses: 1, receivedBytes: 3 },
  ])
  t.ok(credentials[0].firstUsedMs <= restartMs && credentials[0].lastUsedMs >= restartMs)
  const limited = await jsonOf(server.as('lead'), 'usage/credentials')
  t.match(limited.credentials, { length: 1, 0: { name: 'ci', misses: 1, receivedBytes: 0 } })
  t.same(await jsonOf(admin, 'usage/credentials?namespace=web'), limited)
  await server.close()

  const file = `${first.dir}/history.json.gz`
  const stored = JSON.parse(gunzipSync(fs.readFileSync(file)))
  const { periods, conflicts, verifyFailures } = stored.history
  fs.writeFileSync(
    file,
    gzipSync(JSON.stringify({ ...stored, history: { periods, conflicts, verifyFailures } })),
  )
  const upgraded = await startServer(t, { auth, builds, storage: { dir: first.dir } })
  t.equal(stored.version, 1)
  t.equal((await overviewOf(upgraded.as('ci'))).totals.hits, 2, 'a history without them opens')
})

t.test('however many credentials there are, their list is bounded and adds up', async (t) => {
  const use = (n) => ({
    name: `c${n % 4000}`,
    namespace: `n${n}`,
    numbers: [1],
    firstMs: n,
    lastMs: n,
  })
  const capped = cappedUses(Array.from({ length: 10_000 }, (_, n) => use(n)))
  t.equal(capped.length, 2501)
  t.same(capped[0], use(9999))
  t.equal(
    capped.reduce((sum, { numbers }) => sum + numbers[0], 0),
    10_000,
  )
})

for (const backend of ['memory', 'disk', 's3']) {
  t.test(`who fills the cache, on ${backend}`, async (t) => {
    const storage = { backend, ...(backend === 's3' && { s3: (await startS3(t)).settings }) }
    const server = await startServer(t, { auth, builds, storage })
    await server.as('ci').put('/main/kv/secret', seeded(1, 300 * KIB))
    await server.as('ci').put('/web/kv/zeros', Buffer.alloc(MIB))
    const { hash } = await server.as('ann').upload(seeded(2, 100 * KIB), '/web')

    const all = await listed(() => jsonOf(server.as(ADMIN.token), 'usage/storage'))
    t.has(storageUsage.strict().parse(all), {
      ...{ isSample: false, isCut: false, mayLack: false, failure: null },
      totals: { entries: 3, logicalBytes: MIB + 400 * KIB },
      byNamespace: [{ namespace: 'main' }, { namespace: 'web', entries: 2 }],
      byWriter: [{ writer: 'ci', entries: 2 }, { writer: 'ann' }],
      largest: [{ key: 'secret' }, { key: hash, kind: 'cas' }, { key: 'zeros', sizeBytes: MIB }],
    })
    t.ok(all.totals.storedBytes > 400 * KIB && all.totals.storedBytes < 450 * KIB)
    const limited = await jsonOf(server.as('lead'), 'usage/storage')
    t.has(limited, { listedMs: all.listedMs, totals: { entries: 2 } })
    t.notMatch(JSON.stringify(limited), /main|secret/)

    const lookUp = (key) => server.as('lead').get(`/api/v1/entries?namespace=web&key=${key}`)
    t.match(await lookUp(hash.slice(0, 11)), { status: 200, text: hash }, 'a short hash is found')
  })
}

/** A bucket's listing, of `pages` pages of blobs. One in a hundred is large. */
function fakeBucket(pages) {
  const bytesOf = (n) => (n % 100 === 0 ? MIB + n : KIB)
  const entryOf = (n) => ({
    key: { kind: 'cas', namespace: `pr/${n % 3000}`, name: String(n) },
    info: { writer: 'ci', writtenMs: 0, logicalBytes: bytesOf(n) },
    storedBytes: bytesOf(n),
  })
  const usage = { entries: 1000 * pages, storedBytes: pages * (10 * MIB + 990 * KIB) }
  const bucket = { usage, listings: 0, beforePage: () => {} }
  async function* list({ kind, sampleBytes }) {
    if (kind !== 'cas') return
    bucket.listings++
    for (let page = 0; page < pages; page++) {
      await bucket.beforePage(page)
      yield Array.from({ length: 1000 }, (_, at) => entryOf(1000 * page + at)).filter(
        ({ storedBytes }) => storedBytes >= Math.random() * sampleBytes,
      )
    }
  }
  const store = { entries: { list }, status: { usage: () => usage } }
  bucket.survey = new StorageSurvey(store, { maxMs: 600_000, sampleEntries: 20_000 }, () => {})
  bucket.ask = (sight = () => true) => bucket.survey.seenWith(sight)
  return bucket
}

t.test('a large bucket is sampled, once for all who ask', async (t) => {
  const bucket = fakeBucket(50)
  const [usage] = await Promise.all([listed(bucket.ask), bucket.ask(), bucket.ask()])
  t.has(usage, { isSample: true, isCut: false, largest: [{ key: '49900' }] })
  t.ok(Math.abs(usage.totals.storedBytes / bucket.usage.storedBytes - 1) < 0.03)
  t.ok(Math.abs(usage.totals.entries / 50_000 - 1) < 0.2)
  t.match(usage.byNamespace, { length: 101, 100: { namespace: null } })
  t.equal(bucket.listings, 1)
})

t.test('a listing shows its progress, is cut at its limit, and survives a failure', async (t) => {
  const moveClock = movableClock(t)
  const bucket = fakeBucket(100_000)
  const gate = {}
  const opened = new Promise((resolve) => {
    gate.open = resolve
  })
  bucket.beforePage = (page) => page === 3 && opened
  const early = await bucket.ask()
  t.ok(early.listedMs === null && early.progress > 0 && early.progress < 1)
  moveClock(601_000)
  gate.open()
  const cut = await listed(bucket.ask)
  t.has(cut, { isCut: true, isSample: true })

  bucket.beforePage = () => Promise.reject(new CacheError('unavailable', 'the bucket is down'))
  t.equal((await bucket.ask()).failure, null, 'a long listing stands for long')
  moveClock(24 * 3_600_000)
  t.has(await listed(bucket.ask), { failure: 'the bucket is down', listedMs: cut.listedMs })
})

t.test('namespaces beyond the limit are added up, and an admin of a few is told', async (t) => {
  const bucket = fakeBucket(3)
  t.has(await listed(bucket.ask), { isSample: false, mayLack: false, totals: { entries: 3000 } })
  t.match(await bucket.ask((name) => name === 'pr/2900'), {
    mayLack: true,
    largest: { length: 1, 0: { key: '2900' } },
  })
})
