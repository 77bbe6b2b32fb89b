import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { eventually, flipBit, MIB, sha256, text } from '../../support/data.js'
import { actionResult } from '../../support/protobuf.js'
import { startS3 } from '../../support/s3.js'
import { startServer, WORKERS } from '../../support/servers.js'

const s3 = await startS3(t)
const start = (t, settings, storage) =>
  startServer(t, { storage: { backend: 's3', s3: { ...s3.settings, ...settings }, ...storage } })
const [a, b] = [await start(t), await start(t, {}, { max_size: '16MiB' })]
const ACTION = `/ac/${sha256('action')}`

t.afterEach(() => {
  s3.intercept = undefined
})

/** The operations on one object that `action` causes, apart from touches. */
async function requestsFor(hash, action) {
  const from = s3.requests.length
  await action()
  return s3.requests
    .slice(from)
    .filter(({ path, operation }) => path.endsWith(hash) && operation !== 'CopyObject')
    .map(({ operation }) => operation)
}

t.test('what one replica acknowledges, another serves at once', async (t) => {
  for (const bytes of [text(100), text(2 * MIB), randomBytes(17 * MIB)]) {
    const path = `/team/a.b/cas/${sha256(bytes)}`
    t.equal((await b.get(path)).status, 404)
    await a.put(path, bytes)
    t.ok((await b.get(path)).body.equals(bytes))
    t.ok((await b.get(path, { headers: { range: 'bytes=-9' } })).body.equals(bytes.subarray(-9)))
  }
  const rewritten = `/ac/${'c'.repeat(64)}`
  for (const value of [text(10), text(MIB), text(MIB)]) {
    await a.put(rewritten, value)
    t.ok((await b.get(rewritten)).body.equals(value))
  }
})

t.test("calls to the bucket are counted under S3's names for them", async (t) => {
  const count = (server, operation) =>
    server.metric('s3_requests_total', { operation, outcome: 'ok' })
  const [puts, gets] = [await count(a, 'PutObject'), await count(b, 'GetObject')]
  const { hash } = await a.upload(text(100))
  await b.get(`/cas/${hash}`)
  t.ok((await count(a, 'PutObject')) > puts)
  t.ok((await count(b, 'GetObject')) > gets)
})

t.test('a delete on one replica reaches the results and local copies of another', async (t) => {
  const blob = await b.upload(text(100))
  await b.put(ACTION, actionResult({ stdout: blob }))
  t.equal((await b.get(ACTION)).status, 200)
  t.equal((await a.delete(`/cas/${blob.hash}`)).status, 200)
  await eventually('the result is a miss', async () => (await b.get(ACTION)).status === 404, 5000)
  t.equal((await b.get(`/cas/${blob.hash}`)).status, 404)
})

t.test(
  'concurrent requests for one key make one call, and a local hit makes none',
  { skip: WORKERS > 1 && 'each worker makes its own' },
  async (t) => {
    s3.intercept = () => setTimeout(300)
    for (const [bytes, method] of [
      [text(100), 'get'],
      [text(MIB), 'get'],
      [text(100), 'head'],
    ]) {
      const { hash } = await a.upload(bytes)
      const crowd = () => Promise.all(Array.from({ length: 10 }, () => b[method](`/cas/${hash}`)))
      t.same(await requestsFor(hash, crowd), ['GetObject'])
      t.same(await requestsFor(hash, crowd), [])
    }
    const bytes = text(100)
    const uploads = () =>
      Promise.all(Array.from({ length: 10 }, () => a.put(`/cas/${sha256(bytes)}`, bytes)))
    t.same(await requestsFor(sha256(bytes), uploads), ['GetObject', 'PutObject'])
  },
)

t.test('a blob is uploaded again only if the bucket lacks it', async (t) => {
  const bytes = text(MIB)
  const { hash } = await a.upload(bytes)
  t.same(await requestsFor(hash, () => b.upload(bytes)), ['GetObject'])
  const file = s3.fileOf(s3.settings.bucket, `aria-v1/cas/_/${hash}`)
  for (const suffix of ['', '.md5']) fs.rmSync(file + suffix)
  t.same(await requestsFor(hash, () => a.upload(bytes)), ['GetObject', 'PutObject'])
})

t.test('existence checks run in parallel, and bounded', async (t) => {
  const files = Object.fromEntries(
    Array.from({ length: 100 }, (_, n) => [n, { hash: sha256(`${n}`), sizeBytes: 1 }]),
  )
  await a.put(`/wide${ACTION}`, actionResult({ files }))
  let [running, peak] = [0, 0]
  s3.intercept = async ({ url }) => {
    if (!url.pathname.includes('/cas/wide/')) return
    peak = Math.max(peak, ++running)
    await setTimeout(300)
    running--
  }
  t.equal((await b.get(`/wide${ACTION}`)).status, 404)
  t.ok(peak > 8 && peak <= 32, `${peak} at once`)
})

t.test('a corrupt object is removed, counted and missed', async (t) => {
  const damages = [
    [100, (file) => flipBit(file, -5)],
    [MIB, (file) => flipBit(file, -5)],
    [MIB, (file) => fs.truncateSync(file, 9000)],
    [100, (file) => fs.truncateSync(file, 0)],
  ]
  for (const [size, damage] of damages) {
    const { hash } = await a.upload(text(size))
    const file = s3.fileOf(s3.settings.bucket, `aria-v1/cas/_/${hash}`)
    damage(file)
    t.equal((await b.get(`/cas/${hash}`)).status, 404)
    t.notOk(fs.existsSync(file))
  }
  t.equal(await b.metric('corrupt_entries_total'), damages.length)
})
