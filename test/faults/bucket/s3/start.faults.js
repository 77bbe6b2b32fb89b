import t from 'tap'
import { s3Error, startS3 } from '../../../support/s3.js'
import { startServer } from '../../../support/servers.js'

const s3 = await startS3(t)
const start = (t, settings) =>
  startServer(t, { storage: { backend: 's3', s3: { ...s3.settings, ...settings } } })
const xml = (body) => ({ status: 200, body })

async function startOn(t, intercept, more) {
  const settings = await s3.newBucket()
  s3.interceptFor(settings, intercept)
  return start(t, { ...settings, ...more })
}

// One test uses `s3.intercept`, and the others have buckets of their own.
t.jobs = 3

t.test('the start names what is wrong with the bucket', async (t) => {
  await t.rejects(start(t, { bucket: 'absent' }), /"absent": the bucket does not exist/)
  await t.rejects(start(t, { bucket: undefined }), /storage\.s3\.bucket: is missing/)
  const denying =
    (pattern) =>
    ({ operation, url }) =>
      url.search.concat(url.pathname).includes('denied') | (operation === 'DeleteObjects') &&
      pattern.test(operation) &&
      s3Error(403, 'AccessDenied')
  s3.intercept = denying(/^(ListObjects|Delete|Abort)/)
  await t.rejects(
    start(t, { prefix: 'denied' }),
    /lack s3:ListBucket, s3:AbortMultipartUpload, s3:DeleteObject for/,
  )
  s3.intercept = denying(/^Put/)
  await t.rejects(start(t, { prefix: 'denied' }), /lack s3:PutObject for/)
  s3.intercept = ({ url }, response) =>
    url.search.includes('denied') && new Promise(() => response.destroy())
  await t.rejects(start(t, { prefix: 'denied' }), /S3 cannot be reached/)
  s3.intercept = ({ url }) =>
    /future.*state/.test(url.pathname) && {
      status: 200,
      headers: { 'content-length': 13 },
      body: '{"version":2}',
    }
  await t.rejects(start(t, { prefix: 'future' }), /the bucket has format 2/)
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
