import { randomBytes } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { PutBucketVersioningCommand } from '@aws-sdk/client-s3'
import t from 'tap'
import { readObject } from '../../dist/store/bucket/object-store.js'
import { touchInParts } from '../../dist/store/bucket/s3/multipart.js'
import { touchObject } from '../../dist/store/bucket/s3/touch.js'
import { checkPurgeByWriter, PURGE_TOKENS } from '../admin/by-writer.js'
import { storeContract } from '../store/contract.js'
import { overviewOf } from '../support/api.js'
import { ACTIONS, bazelBuild, needsBazel } from '../support/bazel.js'
import { openDriver, untilItIsOlder } from '../support/bucket.js'
import { CEPH_TOOLS, startCeph } from '../support/ceph.js'
import { eventually, inLanes, KIB, MIB, sha256, text } from '../support/data.js'
import { startHaproxy } from '../support/haproxy.js'
import { actionResult } from '../support/protobuf.js'
import { s3Variables } from '../support/s3.js'
import { spawnServer, startServer } from '../support/servers.js'
import { openS3 } from '../support/stores.js'
import { uploadsLeftBySweeps } from '../support/sweeps.js'

/** Three replicas on a new bucket, behind HAProxy. */
async function startFleet(t, ceph, more) {
  const settings = { ...(await ceph.newBucket()), ...more }
  const env = { ...ceph.env, ...s3Variables(settings), ARIA_CACHE_SERVER_DRAIN_DELAY: '2s' }
  const start = (...args) => spawnServer(t, { env, args })
  const replicas = await Promise.all([start(), start(), start()])
  const balancer = await startHaproxy(
    t,
    replicas.map(({ url }) => new URL(url).port),
  )
  return { settings, replicas, balancer, start }
}

/** Repeats `step` on some lanes until the returned function is called. */
function keepDoing(lanes, step) {
  let isStopped = false
  const done = inLanes(lanes, 20_000, (n) => isStopped || step(n))
  return () => {
    isStopped = true
    return done
  }
}

t.test('on Ceph', { ...needsBazel(...CEPH_TOOLS, 'haproxy'), timeout: 600_000 }, async (t) => {
  const ceph = await startCeph(t)

  t.test('the S3 store keeps the contract', async (t) => {
    storeContract(t, async (t) => {
      const store = await openS3(t, await ceph.newBucket())
      t.same(store.seen.warnings, [])
      return store
    })
  })

  t.test(
    'a touch renews an object and undoes no write, and abandoned parts are swept',
    async (t) => {
      const bucket = await openDriver(t, await ceph.newBucket())
      t.has(bucket.dialect, { hasConditions: true, ignoresCopyConditions: true })
      const read = () => readObject(bucket, 'object', 100)
      for (const touch of [
        (...args) => touchObject(bucket, ...args, false),
        (...args) => touchObject(bucket, ...args, true),
        (...args) => touchInParts(bucket, ...args),
      ]) {
        await bucket.put('object', Buffer.from('first'))
        const first = await read()
        await untilItIsOlder(bucket, 'object')
        t.not(await touch('object', first), undefined)
        const touched = await read()
        t.ok(String(touched.content) === 'first' && touched.modifiedMs > first.modifiedMs)
        await bucket.delete('object')
        t.equal(await touch('object', touched), undefined)
      }
      const outcomes = new Set()
      for (let n = 0; n < 100; n++) {
        const version = await bucket.put('object', Buffer.from('old'))
        const change = () =>
          n % 2 ? bucket.overwrite('object', Buffer.from('new')) : bucket.delete('object')
        await Promise.all([
          touchObject(bucket, 'object', { version, bytes: 3 }, true),
          setTimeout(n % 5).then(change),
        ])
        outcomes.add((await read())?.content.toString())
      }
      t.same([...outcomes], [undefined, 'new'])

      t.same(await uploadsLeftBySweeps(bucket), [1, 0])
    },
  )

  t.test('a bucket with versioning is refused', async (t) => {
    const s3 = await ceph.newBucket()
    const versioning = { Bucket: s3.bucket, VersioningConfiguration: { Status: 'Enabled' } }
    await ceph.client.send(new PutBucketVersioningCommand(versioning))
    await t.rejects(startServer(t, { storage: { backend: 's3', s3 } }), /keeps old versions/)
  })

  t.test('Bazel hits every action, and a killed replica loses nothing', async (t) => {
    const { replicas, balancer } = await startFleet(t, ceph)
    const first = await bazelBuild([`--remote_cache=${balancer.url}`])
    const second = await bazelBuild([`--remote_cache=${balancer.url}`], { upload: false })
    t.same([first.hits, second.hits, second.outputs], [0, ACTIONS, first.outputs])

    const blobs = [text(100), randomBytes(20 * MIB)]
    const digests = await Promise.all(blobs.map((bytes) => replicas[0].upload(bytes)))
    await replicas[0].put(`/ac/${sha256('a')}`, actionResult({ files: { ...digests } }))
    await replicas[0].stop('SIGKILL')
    for (const replica of replicas.slice(1)) {
      t.equal((await replica.get(`/ac/${sha256('a')}`)).status, 200)
      for (const [n, { hash }] of digests.entries())
        t.ok((await replica.get(`/cas/${hash}`)).body.equals(blobs[n]))
    }
  })

  t.test('eviction keeps the size, what is read locally, and the blobs of every hit', async (t) => {
    const { settings, replicas, balancer } = await startFleet(t, ceph, { max_size: '32MiB' })
    const local = await replicas[0].upload(randomBytes(50 * KIB))
    const stopReading = keepDoing(1, () =>
      replicas[0].get(`/cas/${local.hash}`).then(() => setTimeout(300)),
    )

    const written = []
    const outcomes = { hit: 0, miss: 0, broken: 0, failed: 0 }
    const stopAsking = keepDoing(3, async (n) => {
      await setTimeout(100)
      const { path, blob } = written[Math.floor(Math.random() * written.length)] ?? {}
      if (!path) return
      const { status } = await replicas[1 + (n % 2)].get(path)
      if (status !== 200) return outcomes[status === 404 ? 'miss' : 'failed']++
      const fetched = await replicas[2 - (n % 2)].get(`/cas/${blob.hash}`)
      outcomes[fetched.status === 200 ? 'hit' : 'broken']++
    })
    await inLanes(2, 1536, async (n) => {
      const [path, blob] = [`/ac/${sha256(`${n}`)}`, await balancer.upload(randomBytes(64 * KIB))]
      await balancer.put(path, actionResult({ stdout: blob }))
      written.push({ path, blob })
    })
    await eventually(
      'it is under the high mark',
      async () => (await ceph.bytesIn(settings)) < 0.95 * 32 * MIB,
      120_000,
    )
    await Promise.all([stopAsking(), stopReading()])

    t.comment(JSON.stringify({ ...outcomes, bucketMib: (await ceph.bytesIn(settings)) / MIB }))
    t.ok((await ceph.bytesIn(settings)) > 16 * MIB, 'it did not evict far too much')
    t.ok(outcomes.hit > 50 && outcomes.miss > 5)
    t.match(outcomes, { broken: 0, failed: 0 })
    t.equal((await replicas[1].get(`/cas/${local.hash}`)).status, 200)
  })

  t.test('a rolling restart under load fails no request', async (t) => {
    const { replicas, balancer, start } = await startFleet(t, ceph)
    const statuses = {}
    const stop = keepDoing(4, async (n) => {
      const bytes = text(n % 20 ? 10 * KIB : 2 * MIB)
      const path = `/cas/${sha256(bytes)}`
      for (const ask of [() => balancer.put(path, bytes), () => balancer.get(path)]) {
        const { status } = await ask().catch(({ code }) => ({ status: code }))
        statuses[status] = (statuses[status] ?? 0) + 1
      }
    })
    for (const replica of replicas) {
      t.equal(await replica.stop(), 0)
      const next = await start('--listen', new URL(replica.url).host)
      await eventually('it has traffic', async () => (await next.metric('hits_total')) > 0)
    }
    await stop()
    t.comment(JSON.stringify(statuses))
    t.same(Object.keys(statuses), ['200'])
  })

  t.test('a purge by writer holds on two replicas, which share one history', async (t) => {
    const s3 = await ceph.newBucket()
    const start = () =>
      startServer(t, { auth: { tokens: PURGE_TOKENS }, storage: { backend: 's3', s3 } })
    const replicas = [await start(), await start()]
    await checkPurgeByWriter(t, replicas)
    let hits = 0
    for (const replica of replicas) {
      hits +=
        (await replica.metric('hits_total')) - (await replica.metric('hits_total', { kind: 'cas' }))
    }
    await Promise.all(replicas.map((replica) => replica.close()))
    t.has(await overviewOf((await start()).as('ci')), { coverage: 'fleet', totals: { hits } })
  })

  t.test('while the gateway is frozen, writes get 503 and local blobs are served', async (t) => {
    const { replicas, balancer } = await startFleet(t, ceph, { timeout: '2s' })
    const held = text(MIB)
    const { hash } = await balancer.upload(held)
    for (const replica of replicas) await replica.get(`/cas/${hash}`)
    ceph.gateway.kill('SIGSTOP')
    for (let n = 0; n < 6; n++) {
      t.equal((await balancer.put(`/cas/${sha256(`${n}`)}`, `${n}`)).status, 503)
      t.ok((await balancer.get(`/cas/${hash}`)).body.equals(held))
    }
    ceph.gateway.kill('SIGCONT')
    for (const replica of replicas) {
      t.ok(
        await eventually(
          'it recovers',
          async () => (await replica.put(`/cas/${sha256('x')}`, 'x')).status === 200,
        ),
      )
    }
  })
})
