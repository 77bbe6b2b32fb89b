// What docs/s3.md says of the servers that were run. Ceph is in ceph.s3.js.
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { Bucket } from '../../dist/store/bucket/s3/bucket.js'
import { Connection } from '../../dist/store/bucket/s3/connection.js'
import { checkBucket } from '../../dist/store/bucket/s3/preflight.js'
import { storeContract } from '../store/contract.js'
import { blob, bytesOf, POLICY } from '../support/bucket.js'
import { eventually, MIB, seeded } from '../support/data.js'
import { startS3Server } from '../support/s3-servers.js'
import { openS3 } from '../support/stores.js'
import { uploadsLeftBySweeps } from '../support/sweeps.js'
import { isInstalled } from '../support/tools.js'

t.jobs = 3

for (const [program, takesReplicas] of Object.entries({ minio: true, weed: true, garage: false })) {
  // Debian has none of them.
  t.test(`on ${program}`, { skip: !isInstalled(program) && `needs ${program}` }, async (t) => {
    const settings = await startS3Server(t, program)
    let stores = 0
    const open = (t, prefix = `store-${stores++}`, policy = {}) =>
      openS3(t, { ...settings, prefix }, policy)

    t.test('the S3 store keeps the contract', async (t) => storeContract(t, (t) => open(t)))

    t.test('an entry in parts comes back, and abandoned parts are swept', async (t) => {
      const [store, bytes] = [await open(t), seeded(1, 20 * MIB)]
      t.equal(store.seen.warnings.length, takesReplicas ? 0 : 1, String(store.seen.warnings))
      await store.put(blob(0), bytes)
      t.ok((await store.get(blob(0))).equals(bytes))
      const options = { ...settings, forcePathStyle: true, timeoutMs: 10_000, onRequest() {} }
      const bucket = new Bucket(new Connection({ ...options, prefix: '' }))
      t.teardown(() => bucket.connection.close())
      await checkBucket(bucket)
      t.comment(JSON.stringify(bucket.dialect))
      t.same(await uploadsLeftBySweeps(bucket), [1, 0])
    })

    t.test('eviction keeps the size, and spares what is in use', async (t) => {
      const first = await open(t, 'evicted', POLICY)
      const second = takesReplicas ? await open(t, 'evicted', POLICY) : first
      for (const n of [0, 1]) await first.put(blob(n), bytesOf(n))
      await setTimeout(1100)
      const reading = setInterval(() => first.get(blob(0)), 200)
      for (let n = 2; n < 30; n++) await (n % 2 ? first : second).put(blob(n), bytesOf(n))
      const hasShrunk = () =>
        first.seen.evicted.size + second.seen.evicted.size > 0 &&
        first.usage().storedBytes <= POLICY.maxBytes
      await eventually('it has shrunk', hasShrunk, 60_000).finally(() => clearInterval(reading))
      t.same([await second.has(blob(0)), await second.has(blob(1))], [true, false])
    })
  })
}
