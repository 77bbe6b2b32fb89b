import fs from 'node:fs'
import t from 'tap'
import { blob, bytesOf, newBucket, POLICY, untilItIsOlder } from '../../support/bucket.js'
import { eventually, sha256 } from '../../support/data.js'
import { send } from '../../support/http.js'
import { s3Error, startS3 } from '../../support/s3.js'
import { openS3 } from '../../support/stores.js'

const s3 = await startS3(t)
// These tests mostly wait, each on a bucket of its own.
t.jobs = 3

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
  await untilItIsOlder(a.bucket, a.bucket.names.entry(blob(1)))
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
  await reader.useTracker.idle()
  const touches = s3.requests.filter(
    ({ operation, path }) =>
      operation === 'CopyObject' && path.includes(`${bucket.settings.bucket}/aria-v1/cas/_/`),
  )
  t.same(touches, [])
  await openS3(t, bucket.settings, POLICY)
  await bucket.shrunkTo(0.95 * POLICY.maxBytes)
  t.same([bucket.has(blob(0)), bucket.has(blob(1))], [true, false])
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
