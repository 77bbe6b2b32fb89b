import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { blob, deletes, newBucket, onEachService, POLICY, STATE } from '../../support/bucket.js'
import { eventually } from '../../support/data.js'
import { spawnServer } from '../../support/servers.js'
import { keyOf } from '../../support/stores.js'

t.jobs = 3

onEachService(t, 3, (t, service) => {
  t.test('what races with a delete is either gone or kept, as its replica was told', async (t) => {
    const bucket = await newBucket(t, service)
    const keyFor = (n) => (n === 1 ? keyOf(n) : blob(n))
    await bucket.overfill(keyFor)
    const bystander = await bucket.open()
    let racing
    bucket.intercept(async (request) => {
      if (!deletes(request, blob(0)) && !deletes(request, keyOf(1))) return
      racing ??= Promise.all([bystander.has(blob(0)), bystander.put(keyOf(1), Buffer.from('new'))])
      await setTimeout(1500) // The delete is slow to arrive.
    })
    await bucket.open(POLICY)
    const [isPresent] = await eventually('the delete has begun', () => racing)
    t.same([isPresent, await bucket.has(blob(0))], [false, false])
    t.equal(String(await bystander.get(keyOf(1))), 'new', 'an acknowledged overwrite stays')
  })

  t.test('a blob that is asked for after it was picked is spared', async (t) => {
    const bucket = await newBucket(t, service)
    await bucket.overfill()
    const bystander = await bucket.open()
    let isPresent
    bucket.intercept(async ({ body }) => {
      if (body.includes('"deleting"')) isPresent ??= await bystander.has(blob(0))
    })
    await bucket.open(POLICY)
    await bucket.shrunkTo(0.95 * POLICY.maxBytes)
    t.same(
      [isPresent, ...(await Promise.all([0, 1, 29].map(blob).map(bucket.has)))],
      [true, true, false, true],
    )
  })

  t.test('another replica takes over from one that dies while evicting', async (t) => {
    const bucket = await newBucket(t, service)
    await bucket.overfill()
    const doomed = await spawnServer(t, { env: bucket.variables({ max_size: POLICY.maxBytes }) })
    await eventually('it has the lease', async () => (await bucket.state()).horizonMs > 0)
    await doomed.stop('SIGKILL')
    let [listings, polls] = [0, 0]
    const heir = await bucket.open(POLICY)
    bucket.intercept(({ kind, name }) => {
      if (kind === 'list') listings++
      if (kind === 'get' && name === STATE) polls++
    })
    await eventually('it has seen the lease three times', () => polls >= 3)
    t.equal(listings, 0, 'it leaves a live lease alone')
    await bucket.shrunkTo(0.95 * POLICY.maxBytes)
    t.ok(await eventually('it has counted them', () => heir.seen.evicted.size > 0))
  })
})
