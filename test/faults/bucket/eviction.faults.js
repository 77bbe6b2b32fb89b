import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { blob, newBucket, POLICY } from '../../support/bucket.js'
import { eventually } from '../../support/data.js'
import { s3Variables, startS3 } from '../../support/s3.js'
import { spawnServer } from '../../support/servers.js'
import { keyOf, openS3 } from '../../support/stores.js'

const s3 = await startS3(t)
// These tests mostly wait, each on a bucket of its own.
t.jobs = 3

t.test('what races with a delete is either gone or kept, as its replica was told', async (t) => {
  const bucket = await newBucket(s3)
  const keyFor = (n) => (n === 1 ? keyOf(n) : blob(n))
  await bucket.overfill(keyFor)
  const bystander = await openS3(t, bucket.settings)
  let racing
  bucket.intercept(async ({ operation, body }) => {
    if (operation !== 'DeleteObjects' || !body.includes(blob(0).name)) return
    racing ??= Promise.all([bystander.has(blob(0)), bystander.put(keyOf(1), Buffer.from('new'))])
    await setTimeout(1500) // The delete is slow to arrive.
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

t.test('another replica takes over from one that dies while evicting', async (t) => {
  const bucket = await newBucket(s3)
  await bucket.overfill()
  const variables = s3Variables({ ...bucket.settings, max_size: POLICY.maxBytes })
  const doomed = await spawnServer(t, { env: { ...s3.env, ...variables } })
  await eventually('it has the lease', () =>
    /"horizonMs":[1-9]/.test(fs.readFileSync(bucket.fileOf('aria-v1/state.json'))),
  )
  await doomed.stop('SIGKILL')
  let [listings, polls] = [0, 0]
  const heir = await openS3(t, bucket.settings, POLICY)
  bucket.intercept(({ operation, url }) => {
    if (operation === 'ListObjectsV2') listings++
    if (operation === 'GetObject' && url.pathname.endsWith('/state.json')) polls++
  })
  await eventually('it has seen the lease three times', () => polls >= 3)
  t.equal(listings, 0, 'it leaves a live lease alone')
  await bucket.shrunkTo(0.95 * POLICY.maxBytes)
  t.ok(await eventually('it has counted them', () => heir.seen.evicted.size > 0))
})
