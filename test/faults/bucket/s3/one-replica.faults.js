// On servers without conditional writes.
import t from 'tap'
import { newBucket, POLICY } from '../../../support/bucket.js'
import { eventually, tempDir, text } from '../../../support/data.js'
import { s3Error, startS3 } from '../../../support/s3.js'
import { launch, ROOT, spawnServer } from '../../../support/servers.js'
import { keyOf } from '../../../support/stores.js'

const s3 = await startS3(t)
t.jobs = 6

const CONDITIONS = ['if-match', 'if-none-match', 'x-amz-copy-source-if-match']
const likeB2 = ({ headers }) =>
  CONDITIONS.some((name) => headers[name]) && s3Error(501, 'NotImplemented')
function likeGarage({ headers }) {
  for (const name of CONDITIONS) delete headers[name]
}

async function bucketThatIs(t, intercept) {
  const bucket = await newBucket(t, s3)
  const counts = { looks: 0 }
  bucket.intercept((request) => {
    if (request.url.searchParams.get('prefix') === 'aria-v1/claims/') counts.looks++
    return intercept(request)
  })
  /** Waits until replicas that wait have looked for claims so many more times. */
  bucket.afterLooks = (more) => {
    const wanted = counts.looks + more
    return eventually('they have looked', () => counts.looks >= wanted, 60_000)
  }
  return bucket
}

t.test('one replica keeps the first write, and evicts', async (t) => {
  const bucket = await bucketThatIs(t, likeB2)
  await bucket.overfill()
  const store = await bucket.open(POLICY)
  const firsts = [1, 2, 3].map((n) => store.put(keyOf('once'), text(n), { ifAbsent: true }))
  t.equal((await Promise.all(firsts)).filter(Boolean).length, 1)
  await bucket.shrunkTo(0.95 * POLICY.maxBytes)
  t.same(store.seen.warnings, [])
})

for (const intercept of [likeB2, likeGarage]) {
  t.test(`of replicas that start together, one runs at a time: ${intercept.name}`, async (t) => {
    const bucket = await bucketThatIs(t, intercept)
    const running = []
    for (const _ of [1, 2, 3]) bucket.open().then((store) => running.push(store))
    for (const left of [2, 1, 0]) {
      await eventually('one has started', () => running.length > 0, 60_000)
      if (left > 0) await bucket.afterLooks(8)
      t.equal(running.length, 1)
      const store = running.pop()
      await store.put(keyOf(left), text(10))
      if (left < 2)
        t.match(store.seen.warnings, [/another replica is using the bucket/, /takes over/])
      await store.close()
    }
    t.same(await bucket.objects('aria-v1/claims/'), [])
  })
}

t.test('a replica that was frozen is replaced, and then changes nothing', async (t) => {
  const bucket = await bucketThatIs(t, likeGarage)
  const frozen = await spawnServer(t, { env: bucket.variables() })
  await frozen.put('/kv/a', 'first')
  frozen.child.kill('SIGSTOP')
  const heir = await bucket.serve().finally(() => frozen.child.kill('SIGCONT'))
  await heir.put('/kv/a', 'second')
  await bucket.afterLooks(2)
  t.match(await frozen.put('/kv/a', 'stale'), { status: 503, text: /lost its claim/ })
  t.equal((await frozen.delete('/kv/a')).status, 503)
  t.equal((await frozen.get('/kv/a')).text, 'second')
  await heir.close()
  t.ok(
    await eventually('it is back', async () => (await frozen.put('/kv/a', 'third')).status === 200),
  )
})

t.test('a replica that waits can be stopped', async (t) => {
  const bucket = await bucketThatIs(t, likeGarage)
  await bucket.open()
  const env = {
    ...bucket.variables(),
    ARIA_CACHE_SERVER_LISTEN: '127.0.0.1:0',
    ARIA_CACHE_STORAGE_DIR: tempDir(),
  }
  const waiting = launch(process.execPath, [`${ROOT}dist/cli/main.js`, 'serve'], { env })
  t.teardown(() => waiting.child.kill('SIGKILL'))
  await eventually('it says why it waits', () => /another replica is using/.test(waiting.stdout))
  waiting.child.kill('SIGTERM')
  await waiting.exited
  t.equal((await bucket.objects('aria-v1/claims/')).length, 1)
})
