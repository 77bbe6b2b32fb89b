import { setTimeout } from 'node:timers/promises'
import { blob, bytesOf, openDriver, POLICY, untilItIsOlder } from '../../../support/bucket.js'
import { eventually, MIB, seeded } from '../../../support/data.js'
import { startS3Server } from '../../../support/s3-servers.js'
import { openS3 } from '../../../support/stores.js'
import { uploadsLeftBySweeps } from '../../../support/sweeps.js'
import { storeContract } from '../../contract.js'

/** What docs/s3.md says of a server that was run. */
export async function checkRealServer(t, program, { takesReplicas }) {
  const settings = await startS3Server(t, program)
  let stores = 0
  const open = (t, prefix = `store-${stores++}`, policy = {}) =>
    openS3(t, { ...settings, prefix }, policy)

  t.test('the S3 store keeps the contract', async (t) => storeContract(t, (t) => open(t)))

  t.test('an entry in parts comes back, and abandoned parts are swept', async (t) => {
    const [store, bytes] = [await open(t), seeded(1, 20 * MIB)]
    t.same(store.seen.warnings, [])
    await store.put(blob(0), bytes)
    t.ok((await store.get(blob(0))).equals(bytes))
    const bucket = await openDriver(t, settings)
    t.equal(bucket.dialect.hasConditions, takesReplicas)
    t.comment(JSON.stringify(bucket.dialect))
    t.same(await uploadsLeftBySweeps(bucket), [1, 0])
  })

  t.test('a second replica waits only if it must', async (t) => {
    const first = await open(t, 'shared')
    let second
    const opening = open(t, 'shared').then((store) => {
      second = store
    })
    // Long enough for its trial, and for a renewal of the first one's claim.
    await (takesReplicas ? opening : setTimeout(8000))
    t.equal(second !== undefined, takesReplicas)
    await first.put(blob(0), bytesOf(0))
    await first.close()
    await opening
    t.ok(await second.has(blob(0)))
  })

  t.test('eviction keeps the size, and spares what is in use', async (t) => {
    const first = await open(t, 'evicted', POLICY)
    const second = takesReplicas ? await open(t, 'evicted', POLICY) : first
    for (const n of [0, 1]) await first.put(blob(n), bytesOf(n))
    await untilItIsOlder(first.bucket, first.bucket.names.entry(blob(1)))
    const reading = setInterval(() => first.get(blob(0)), 200)
    for (let n = 2; n < 30; n++) await (n % 2 ? first : second).put(blob(n), bytesOf(n))
    const hasShrunk = () =>
      first.seen.evicted.size + second.seen.evicted.size > 0 &&
      first.usage().storedBytes <= POLICY.maxBytes
    await eventually('it has shrunk', hasShrunk, 60_000).finally(() => clearInterval(reading))
    t.same([await second.has(blob(0)), await second.has(blob(1))], [true, false])
  })
}
