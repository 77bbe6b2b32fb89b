// The emulator is made to behave as other S3 servers do by their documentation or source.
import fs from 'node:fs'
import t from 'tap'
import { newBucket, openDriver, POLICY } from '../../support/bucket.js'
import { MIB, seeded, text } from '../../support/data.js'
import { s3Error, startS3 } from '../../support/s3.js'
import { startServer } from '../../support/servers.js'
import { keyOf, openS3 } from '../../support/stores.js'
import { uploadsLeftBySweeps } from '../../support/sweeps.js'

const s3 = await startS3(t)
t.jobs = 6

const CONDITIONS = ['if-match', 'if-none-match', 'x-amz-copy-source-if-match']
const MAKES_OBJECT = ['PutObject', 'CopyObject', 'CreateMultipartUpload']
const xml = (body) => ({ status: 200, body })

async function startOn(t, intercept, more) {
  const { settings } = await newBucket(s3)
  s3.interceptFor(settings, intercept)
  return startServer(t, { storage: { backend: 's3', s3: { ...settings, ...more } } })
}

t.test('without conditions, as on B2, it warns, keeps the first write and evicts', async (t) => {
  const bucket = await newBucket(s3)
  await bucket.overfill()
  bucket.intercept(
    ({ headers }) => CONDITIONS.some((name) => headers[name]) && s3Error(501, 'NotImplemented'),
  )
  const store = await openS3(t, bucket.settings, POLICY)
  const firsts = [1, 2, 3].map((n) => store.put(keyOf('once'), text(n), { ifAbsent: true }))
  t.equal((await Promise.all(firsts)).filter(Boolean).length, 1)
  await bucket.shrunkTo(0.95 * POLICY.maxBytes)
  t.match(store.seen.warnings, [/run only one replica/])
  t.equal(store.seen.warnings.length, 1)
})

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
  const bucket = await newBucket(s3)
  const store = await openS3(t, bucket.settings)
  await store.put(keyOf(1), text(100))
  const file = bucket.fileOf(store.bucket.names.entry(keyOf(1)))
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
    const { settings } = await newBucket(s3)
    s3.interceptFor(settings, intercept)
    const bucket = await openDriver(t, settings)
    s3.uploads.set(quirk, { bucket: settings.bucket, key: 'backups/db', started: new Date(0) })
    t.same(await uploadsLeftBySweeps(bucket), [1, 0])
    t.ok(s3.uploads.has(quirk))
  })
}
