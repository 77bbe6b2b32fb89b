// The emulator is made to behave as other S3 servers do by their documentation or source.
import t from 'tap'
import { Bucket } from '../../../../dist/store/bucket/s3/bucket.js'
import { Connection } from '../../../../dist/store/bucket/s3/connection.js'
import { checkBucket } from '../../../../dist/store/bucket/s3/preflight.js'
import { blob, bytesOf, newBucket, POLICY } from '../../../support/bucket.js'
import { inLanes, MIB, seeded, text } from '../../../support/data.js'
import { s3Error, startS3 } from '../../../support/s3.js'
import { startServer } from '../../../support/servers.js'
import { keyOf, openS3 } from '../../../support/stores.js'
import { uploadsLeftBySweeps } from '../../../support/sweeps.js'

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

function likeR2() {
  const writtenAt = new Map()
  return ({ operation, headers, url }) => {
    for (const name of CONDITIONS) {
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
  const bucket = await newBucket(s3)
  await bucket.overfill()
  bucket.intercept(likeR2())
  const [a, b] = await Promise.all([1, 2].map(() => openS3(t, bucket.settings, POLICY)))
  await inLanes(40, 80, (n) => a.put(keyOf('busy'), text(100 + n)))
  await a.put(keyOf('busy'), Buffer.from('last'))
  t.equal(String(await b.get(keyOf('busy'))), 'last')
  await bucket.shrunkTo(0.95 * POLICY.maxBytes)
  t.same([bucket.has(blob(0)), (await b.get(blob(29))).equals(bytesOf(29))], [false, true])
  t.same([...a.seen.warnings, ...b.seen.warnings], [])
})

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

t.test('a bucket on which eviction could not work is refused', async (t) => {
  const versioned = ({ operation }) =>
    operation === 'GetBucketVersioning' &&
    xml('<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>')
  const secretlyVersioned = async ({ operation, pass }) => {
    if (operation === 'GetBucketVersioning') return s3Error(403, 'AccessDenied')
    if (operation !== 'DeleteObject') return undefined
    await pass()
    return { status: 204, headers: { 'x-amz-delete-marker': 'true', 'x-amz-version-id': 'v2' } }
  }
  const refusesEtags = ({ headers }) => headers['if-match'] && s3Error(412, 'PreconditionFailed')
  const neverRenews = async ({ operation, pass }) =>
    operation === 'ListObjectsV2' &&
    xml((await pass()).text.replace(/(?<=<LastModified>)[^<]+/g, '2026-01-01T00:00:00.000Z'))
  for (const [intercept, cause] of [
    [versioned, /keeps old versions.*allow_versioning/],
    [secretlyVersioned, /keeps old versions/],
    [refusesEtags, /refuses a write on condition of the right ETag/],
    [neverRenews, /does not move its LastModified/],
  ]) {
    await t.rejects(startOn(t, intercept), cause, intercept.name)
  }
  await t.resolves(startOn(t, versioned, { allow_versioning: true }))
})

t.test("a refusal shows S3's own message, and KMS is not taken for PutObject", async (t) => {
  const denying = (message) => (request) =>
    request.operation === 'PutObject' && s3Error(403, 'AccessDenied', message)
  const kms = 'User: builder is not authorized to perform: kms:GenerateDataKey on resource: key/1'
  const { message } = await startOn(t, denying(kms)).catch((error) => error)
  t.ok(message.includes(kms) && !message.includes('s3:PutObject'), message)
  await t.rejects(startOn(t, denying('explicit deny')), /lack s3:PutObject.*"explicit deny"/)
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
    const options = { ...settings, forcePathStyle: true, timeoutMs: 10_000, onRequest() {} }
    const bucket = new Bucket(new Connection({ ...options, prefix: '' }))
    t.teardown(() => bucket.connection.close())
    await checkBucket(bucket)
    s3.uploads.set(quirk, { bucket: settings.bucket, key: 'backups/db', started: new Date(0) })
    t.same(await uploadsLeftBySweeps(bucket), [1, 0])
    t.ok(s3.uploads.has(quirk))
  })
}
