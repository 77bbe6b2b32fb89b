// The emulator is made to behave as other S3 servers do by their documentation or source.
import fs from 'node:fs'
import t from 'tap'
import { blob, bytesOf, nameOf, newBucket, openDriver, POLICY } from '../../../support/bucket.js'
import { eventually, inLanes, MIB, seeded, text } from '../../../support/data.js'
import { s3Error, startS3 } from '../../../support/s3.js'
import { startServer } from '../../../support/servers.js'
import { keyOf } from '../../../support/stores.js'
import { uploadsLeftBySweeps } from '../../../support/sweeps.js'

const s3 = await startS3(t)
t.jobs = 6

const MAKES_OBJECT = ['PutObject', 'CopyObject', 'CreateMultipartUpload']
const xml = (body) => ({ status: 200, body })

async function startOn(t, intercept, more) {
  const { settings } = await newBucket(t, s3)
  s3.interceptFor(settings, intercept)
  return startServer(t, { storage: { backend: 's3', s3: { ...settings, ...more } } })
}

t.test('each request that makes an object asks for the encryption', async (t) => {
  const asked = new Set()
  const note = ({ operation, headers }) => {
    const settings = ['', '-aws-kms-key-id'].map(
      (end) => headers[`x-amz-server-side-encryption${end}`],
    )
    if (MAKES_OBJECT.includes(operation)) asked.add(`${operation} ${settings}`)
  }
  const server = await startOn(t, note, {
    server_side_encryption: 'aws:kms',
    kms_key_id: 'alias/a',
  })
  for (const bytes of [text(100), seeded(1, 20 * MIB)]) await server.upload(bytes)
  await server.close()
  t.same([...asked].sort(), MAKES_OBJECT.map((name) => `${name} aws:kms,alias/a`).sort())
})

t.test(
  'on a server like Ceph, a change that was acknowledged and dropped is sent again',
  async (t) => {
    const toDrop = new Set()
    const likeCeph = ({ operation, url, headers }) => {
      if (operation === 'CopyObject') delete headers['if-match']
      if (!url.pathname.includes('/kv/') || !toDrop.delete(operation)) return
      return { status: 200, headers: { etag: '"dropped"' } }
    }
    const server = await startOn(t, likeCeph)
    await server.put('/kv/key', 'old')
    toDrop.add('PutObject').add('DeleteObject')
    await server.put('/kv/key', 'new')
    t.equal((await server.get('/kv/key')).text, 'new')
    await server.delete('/kv/key')
    t.equal((await server.get('/kv/key')).status, 404)
    t.equal(toDrop.size, 0)
  },
)

t.test('an empty object, of which S3 serves no range, is overwritten', async (t) => {
  const bucket = await newBucket(t, s3)
  const store = await bucket.open()
  await store.put(keyOf(1), text(100))
  const file = s3.fileOf(bucket.settings.bucket, store.bucket.names.entry(keyOf(1)))
  fs.truncateSync(file, 0)
  bucket.intercept(
    ({ headers }) => headers.range && fs.statSync(file).size === 0 && s3Error(416, 'InvalidRange'),
  )
  await store.put(keyOf(1), Buffer.from('new'))
  t.equal(String(await store.get(keyOf(1))), 'new')
  fs.truncateSync(file, 0)
  t.same([await store.has(keyOf(1)), store.seen.corrupt], [false, 1])
})

const LISTINGS = {
  'have no start time': async ({ operation, pass }) => {
    const part = `<Part><LastModified>${new Date().toISOString()}</LastModified></Part>`
    if (operation === 'ListParts') return xml(`<ListPartsResult>${part}</ListPartsResult>`)
    if (operation !== 'ListMultipartUploads') return undefined
    return xml((await pass()).body.replace(/<Initiated>.*?<\/Initiated>/g, ''))
  },
  'take a prefix for a whole name': ({ operation, url }) =>
    operation === 'ListMultipartUploads' &&
    url.searchParams.get('prefix') &&
    xml('<ListMultipartUploadsResult/>'),
  'ignore the prefix': ({ operation, url }) => {
    if (operation === 'ListMultipartUploads') url.searchParams.delete('prefix')
  },
}

for (const [quirk, intercept] of Object.entries(LISTINGS)) {
  t.test(`abandoned uploads, and only ours, are swept where listings ${quirk}`, async (t) => {
    const { settings } = await newBucket(t, s3)
    s3.interceptFor(settings, intercept)
    const bucket = await openDriver(t, settings)
    s3.uploads.set(quirk, { bucket: settings.bucket, key: 'backups/db', started: new Date(0) })
    t.same(await uploadsLeftBySweeps(bucket), [1, 0])
    t.ok(s3.uploads.has(quirk))
  })
}

/** Quoted ETags only, and one write a second for each key. */
function likeR2() {
  const writtenAt = new Map()
  return ({ operation, headers, url }) => {
    for (const name of ['if-match', 'if-none-match', 'x-amz-copy-source-if-match']) {
      if (headers[name] === undefined || headers[name] === '*') continue
      if (!/^".*"$/.test(headers[name])) return s3Error(412, 'PreconditionFailed')
      headers[name] = headers[name].slice(1, -1)
    }
    if (!['PutObject', 'CopyObject', 'DeleteObject'].includes(operation)) return undefined
    if (performance.now() - writtenAt.get(url.pathname) < 1000)
      return s3Error(429, 'TooManyRequests')
    writtenAt.set(url.pathname, performance.now())
  }
}

t.test("on R2's rules it starts, takes a burst for one key, and evicts", async (t) => {
  const bucket = await newBucket(t, s3)
  await bucket.overfill()
  bucket.intercept(likeR2())
  const [a, b] = await Promise.all([1, 2].map(() => bucket.open(POLICY)))
  await inLanes(40, 80, (n) => a.put(keyOf('busy'), text(100 + n)))
  await a.put(keyOf('busy'), Buffer.from('last'))
  t.equal(String(await b.get(keyOf('busy'))), 'last')
  await bucket.shrunkTo(0.95 * POLICY.maxBytes)
  t.same([await bucket.has(blob(0)), (await b.get(blob(29))).equals(bytesOf(29))], [false, true])
  t.same([...a.seen.warnings, ...b.seen.warnings], [])
})

t.test(
  'an object that a batch would not delete is reported, and old parts are swept',
  async (t) => {
    const bucket = await newBucket(t, s3)
    await bucket.overfill()
    const upload = { bucket: bucket.settings.bucket, key: nameOf(blob('upload')) }
    s3.uploads
      .set('old', { ...upload, started: new Date(0) })
      .set('new', { ...upload, started: new Date() })
    const stubborn = nameOf(blob(5))
    bucket.intercept(({ operation, body }) => {
      if (operation !== 'DeleteObjects' || !body.includes(stubborn)) return
      for (const [, name] of String(body).matchAll(/<Key>(.*?)</g)) {
        if (name !== stubborn) fs.rmSync(s3.fileOf(upload.bucket, name))
      }
      return xml(
        `<DeleteResult><Error><Key>${stubborn}</Key><Code>AccessDenied</Code></Error></DeleteResult>`,
      )
    })
    const store = await bucket.open({ ttlMs: 600_000, intervalMs: 100 })
    await eventually('it warns', () => store.seen.warnings.length > 0, 60_000)
    t.match(store.seen.warnings, [/would not delete 1 objects \(AccessDenied\)/])
    t.same([store.seen.evicted.ttl, await bucket.has(blob(5))], [29, true])
    t.same([s3.uploads.has('old'), s3.uploads.has('new')], [false, true])
  },
)
