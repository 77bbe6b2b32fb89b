import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { blob, bytesOf, newBucket, POLICY } from '../../support/bucket.js'
import { eventually, sha256 } from '../../support/data.js'
import { send } from '../../support/http.js'
import { s3Error, s3Variables, startS3 } from '../../support/s3.js'
import { spawnServer } from '../../support/servers.js'
import { keyOf, openS3 } from '../../support/stores.js'

const s3 = await startS3(t)
// These tests mostly wait, each on a bucket of its own.
t.jobs = 6

t.test('writes by two replicas start an eviction, which local hits survive', async (t) => {
  const bucket = await newBucket(s3)
  const foreign = ['notes.txt', `cas/_/${sha256('x')}`, 'aria-v1/cas/_/notes.txt']
  for (const name of foreign)
    await send(bucket.settings.endpoint, 'PUT', `/${bucket.settings.bucket}/${name}`, {
      body: 'mine',
    })
  const [a, b] = [
    await openS3(t, bucket.settings, POLICY),
    await openS3(t, bucket.settings, POLICY),
  ]
  for (const n of [0, 1]) await a.put(blob(n), bytesOf(n))
  await setTimeout(1100)
  const reading = setInterval(() => a.get(blob(0)), 200)
  // Neither writes enough to reach the high mark by itself.
  for (let n = 2; n < 30; n++) await (n % 2 ? a : b).put(blob(n), bytesOf(n))
  await bucket.shrunkTo(0.95 * POLICY.maxBytes)
  clearInterval(reading)
  t.same([bucket.has(blob(0)), bucket.has(blob(1))], [true, false])
  t.ok(foreign.every((name) => fs.existsSync(bucket.fileOf(name))))
  t.equal(await a.has(blob(1)), false, 'a local copy alone is not called present')
  await eventually('both know the size', () =>
    [a, b].every((one) => one.usage().storedBytes <= POLICY.maxBytes),
  )
  t.ok(a.usage().entries >= 15 && a.seen.evicted.size + b.seen.evicted.size >= 11)
})

t.test('what races with a delete is either gone or kept, as its replica was told', async (t) => {
  const bucket = await newBucket(s3)
  const keyFor = (n) => (n === 1 ? keyOf(n) : blob(n))
  await bucket.overfill(keyFor)
  const bystander = await openS3(t, bucket.settings)
  let racing
  bucket.intercept(async ({ operation, body }) => {
    if (operation !== 'DeleteObjects' || !body.includes(blob(0).name)) return
    racing ??= Promise.all([bystander.has(blob(0)), bystander.put(keyOf(1), Buffer.from('new'))])
    await setTimeout(1500)
  })
  await openS3(t, bucket.settings, POLICY)
  const [isPresent] = await eventually('the delete has begun', () => racing)
  t.same([isPresent, bucket.has(blob(0))], [false, false])
  t.equal(String(await bystander.get(keyOf(1))), 'new', 'an acknowledged overwrite stays')
})

t.test('a blob that is asked for after it was picked is spared', async (t) => {
  const bucket = await newBucket(s3)
  await bucket.overfill()
  const bystander = await openS3(t, bucket.settings)
  let isPresent
  bucket.intercept(async ({ body }) => {
    if (body.includes('"deleting"')) isPresent ??= await bystander.has(blob(0))
  })
  await openS3(t, bucket.settings, POLICY)
  await bucket.shrunkTo(0.95 * POLICY.maxBytes)
  t.same([isPresent, ...[0, 1, 29].map((n) => bucket.has(blob(n)))], [true, true, false, true])
})

t.test('a use that the throttle held back still saves its entry', async (t) => {
  const bucket = await newBucket(s3)
  await bucket.overfill()
  const state = bucket.fileOf('aria-v1/state.json')
  fs.writeFileSync(
    state,
    JSON.stringify({
      ...JSON.parse(fs.readFileSync(state)),
      oldestMs: 0,
      scanStartedMs: Date.now(),
    }),
  )
  const reader = await openS3(t, bucket.settings)
  await reader.get(blob(0))
  await setTimeout(300)
  const touches = s3.requests.filter(
    ({ operation, path }) =>
      operation === 'CopyObject' && path.includes(`${bucket.settings.bucket}/aria-v1/cas/_/`),
  )
  t.same(touches, [])
  await openS3(t, bucket.settings, POLICY)
  await bucket.shrunkTo(0.95 * POLICY.maxBytes)
  t.same([bucket.has(blob(0)), bucket.has(blob(1))], [true, false])
})

t.test('another replica takes over from one that dies while evicting', async (t) => {
  const bucket = await newBucket(s3)
  await bucket.overfill()
  const variables = s3Variables({ ...bucket.settings, max_size: POLICY.maxBytes })
  const doomed = await spawnServer(t, { env: { ...s3.env, ...variables } })
  await eventually('it has the lease', () =>
    /"horizonMs":[1-9]/.test(fs.readFileSync(bucket.fileOf('aria-v1/state.json'))),
  )
  await doomed.stop('SIGKILL')
  let listings = 0
  const heir = await openS3(t, bucket.settings, POLICY)
  bucket.intercept(({ operation }) => {
    if (operation === 'ListObjectsV2') listings++
  })
  await setTimeout(3000)
  t.equal(listings, 0, 'it leaves a live lease alone')
  await bucket.shrunkTo(0.95 * POLICY.maxBytes)
  t.ok(await eventually('it has counted them', () => heir.seen.evicted.size > 0))
})

t.test(
  'the TTL works over short pages, refused deletes are reported, and old parts are swept',
  async (t) => {
    const bucket = await newBucket(s3)
    await bucket.overfill()
    const key = `aria-v1/cas/_/${sha256('upload')}`
    s3.uploads.set('old', { key, started: new Date(0) }).set('new', { key, started: new Date() })
    const stubborn = `aria-v1/cas/_/${blob(5).name}`
    bucket.intercept(({ operation, url, body }) => {
      if (operation === 'ListObjectsV2') url.searchParams.set('max-keys', 7)
      if (operation !== 'DeleteObjects' || !body.includes(stubborn)) return
      for (const [, name] of String(body).matchAll(/<Key>(.*?)</g)) {
        if (name !== stubborn) fs.rmSync(bucket.fileOf(name))
      }
      const error = s3Error(200, 'AccessDenied').body.replace(
        '<Code>',
        `<Key>${stubborn}</Key><Code>`,
      )
      return { status: 200, body: `<DeleteResult>${error}</DeleteResult>` }
    })
    const store = await openS3(t, bucket.settings, { ttlMs: 600_000, intervalMs: 100 })
    await store.put(blob('young'), bytesOf(0))
    await eventually('it warns', () => store.seen.warnings.length > 0, 60_000)
    t.match(store.seen.warnings, [/would not delete 1 objects \(AccessDenied\)/])
    t.same(
      [store.seen.evicted.ttl, bucket.has(blob(5)), bucket.has(blob('young'))],
      [29, true, true],
    )
    t.same([...s3.uploads.keys()], ['new'])
  },
)
