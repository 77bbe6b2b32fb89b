import fs from 'node:fs'
import t from 'tap'
import { diskUsage, eventually, inLanes, KIB, MIB, seeded, tempDir } from '../../support/data.js'
import { codeOf, digestOf } from '../../support/grpc.js'
import { startShared } from '../../support/reader-share.js'
import { s3Error, startS3 } from '../../support/s3.js'

const SHARE_BYTES = 3.2 * MIB
const ALGORITHMS = ['sha256', 'sha384', 'sha512']

/** Downloads of every kind, some times the share in all. Each that succeeds is read at once. */
async function flood(t, { fetch, read }, lanes, afterEach = () => {}) {
  const codes = []
  await inLanes(lanes, 30, async (id) => {
    const bytes = seeded(`${lanes} ${id}`, [900 * KIB, 700, 40 * KIB, 600 * KIB, 300 * KIB][id % 5])
    const namespace = id % 2 ? 'main' : `many/${id}`
    const claimed = id % 7 === 6 ? 'other' : bytes
    const algorithm = ALGORITHMS[id % 3]
    const code = await codeOf(
      fetch(bytes, { token: 'all', namespace, algorithm, claimed, isChunked: id % 4 === 0 }),
    )
    if (code === 'OK') t.ok((await read(bytes, 'all', namespace)).equals(bytes))
    if (claimed === bytes) codes.push(code)
    afterEach()
  })
  return codes
}

const SET_UPS = {
  disk: {},
  'disk with two workers': { server: { workers: 2 } },
  'disk with a limit on main': { namespaces: [{ match: 'main', max_size: '8MiB' }] },
  memory: { storage: { backend: 'memory' } },
  'memory with a limit on all': {
    storage: { backend: 'memory' },
    namespaces: [{ match: '*', max_size: '8MiB' }],
  },
}

for (const [name, settings] of Object.entries(SET_UPS)) {
  t.test(`on ${name}, downloads into a full store work, and evict only each other`, async (t) => {
    const shared = await startShared(t, settings)
    const { server, fill, count } = shared
    // Up to just below the high watermark: one entry short of a second eviction.
    const written = async () => (await count({ writer: 'ci' })).matched
    let [next, mostEntries] = [0, 0]
    for (; (await written()) === next; next++) {
      mostEntries = next
      await fill(1, { first: next })
    }
    while ((await written()) < mostEntries - 1) await fill(1, { first: next++ })
    const before = await written()

    let mostBytes = 0
    const measure = () => {
      mostBytes = Math.max(mostBytes, diskUsage(server.dir))
    }
    t.same(new Set(await flood(t, shared, 1, measure)), new Set(['OK']))
    t.ok((await flood(t, shared, 8, measure)).filter((code) => code === 'OK').length > 15)
    t.equal(await written(), before)
    t.ok(mostBytes <= 32 * MIB)
    t.ok((await count({ writer: 'all' })).matchedBytes <= SHARE_BYTES)
    t.equal((await count({ kind: 'kv' })).matched, 0, 'no draft is left')

    const last = seeded('last', 2 * MIB)
    await shared.fetch(last, { algorithm: 'sha512', isChunked: true })
    await fill(200, { first: next })
    t.ok((await shared.read(last)).equals(last), 'and writers do not evict them')
  })
}

t.test('the share holds across a restart, a rebuilt index and a change of its size', async (t) => {
  const storage = { dir: tempDir() }
  const first = await startShared(t, { storage })
  await first.fill(120)
  const bytes = seeded('kept', 2 * MIB)
  await first.fetch(bytes, { algorithm: 'sha512' })
  await first.server.close()

  fs.rmSync(`${storage.dir}/index`, { recursive: true })
  const second = await startShared(t, { storage })
  t.match(await second.fetch(bytes, { algorithm: 'sha512' }), digestOf(bytes))
  t.same(second.origin.requests, [])
  await flood(t, second, 1)
  await second.server.close()

  const third = await startShared(t, { storage, assets: { reader_share: '512KiB' } })
  await eventually(
    'it has shrunk',
    async () => (await third.count({ writer: 'all' })).matchedBytes <= 512 * KIB,
  )
  t.equal((await third.count({ writer: 'ci' })).matched, 120)
})

t.test("a download has its namespace's TTL", async (t) => {
  const { fetch, count } = await startShared(t, {
    eviction: { interval: '50ms' },
    namespaces: [{ match: 'brief', ttl: '500ms' }],
  })
  for (const namespace of ['main', 'brief'])
    await fetch(seeded(1, KIB), { token: 'all', namespace })
  await eventually('it has gone', async () => (await count({ namespace: 'brief' })).matched === 0)
  t.equal((await count({ namespace: 'main' })).matched, 1)
})

t.test('in a bucket, downloads evict only each other, and cannot outrun eviction', async (t) => {
  const s3 = await startS3(t)
  const shared = await startShared(t, {
    storage: { backend: 's3', s3: { ...s3.settings, max_size: '32MiB' } },
  })
  const { server, fill, fetch, count } = shared
  await fill(27, { bytes: MIB })
  t.same(new Set(await flood(t, shared, 2)), new Set(['OK']))
  await eventually(
    'the share is within its size',
    async () => (await count({ writer: 'all' })).matchedBytes <= SHARE_BYTES,
    60_000,
  )

  s3.intercept = ({ operation }) => operation === 'DeleteObjects' && s3Error(403, 'AccessDenied')
  const fetchMany = () => inLanes(1, 20, (id) => fetch(seeded(`many ${id}`, 2 * MIB)))
  await t.rejects(fetchMany, /UNAVAILABLE.*assets\.reader_share is full/)
  t.equal((await count({ writer: 'ci' })).matched, 27)
  await server.close()
})

t.test("a reader's 26 MB file with a wrong checksum evicts none of main's entries", async (t) => {
  const { server, fetch, fill, count } = await startShared(t)
  await fill(100)
  const large = seeded('large', 26e6)
  for (const isChunked of [false, true]) {
    await t.rejects(
      fetch(large, { claimed: 'other', isChunked }),
      /INVALID_ARGUMENT.*larger than what assets\.reader_share allows/,
    )
  }
  t.equal((await count({ namespace: 'main' })).matched, 100)
  t.ok(diskUsage(server.dir) <= 32 * MIB)
})
