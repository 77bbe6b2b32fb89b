import { randomBytes } from 'node:crypto'
import t from 'tap'
import { eventually, KIB, MIB, sha256, text } from '../../support/data.js'
import { s3Error, startS3 } from '../../support/s3.js'
import { startServer } from '../../support/servers.js'

const s3 = await startS3(t)
const start = (t, settings) =>
  startServer(t, { storage: { backend: 's3', s3: { ...s3.settings, ...settings } } })
const [a, b] = [await start(t), await start(t)]
const ACTION = `/ac/${sha256('action')}`

t.afterEach(() => {
  s3.intercept = undefined
})

t.test('a multipart upload that fails is aborted', async (t) => {
  const bytes = randomBytes(16 * MIB)
  t.equal((await a.put(`/cas/${sha256('other')}`, bytes)).status, 400)
  s3.intercept = ({ url }) =>
    url.searchParams.get('partNumber') === '3' && s3Error(500, 'InternalError')
  t.match(await a.put(`/cas/${sha256(bytes)}`, bytes), { status: 503, text: /UploadPart/ })
  t.equal(s3.uploads.size, 0)
  t.equal((await b.head(`/cas/${sha256(bytes)}`)).status, 404)
})

t.test('a passing fault is retried', async (t) => {
  let faults = 0
  s3.intercept = ({ operation, url }) =>
    operation === 'PutObject' &&
    url.pathname.includes('/cas/') &&
    faults++ < 1 &&
    s3Error(503, 'SlowDown')
  await a.upload(text(100))
  t.equal(faults, 2)
})

const OUTAGES = {
  'answers with errors': () => s3Error(500, 'InternalError'),
  'never answers': () => new Promise(() => {}),
  'stalls in the middle of a body': (_request, response) => {
    response.writeHead(200, { 'content-length': 999 }).write('x')
    return new Promise(() => {})
  },
}

for (const [name, outage] of Object.entries(OUTAGES)) {
  t.test(`while S3 ${name}, local blobs are served and all else is 503`, async (t) => {
    const settings = { ...(await s3.newBucket()), timeout: '700ms' }
    const server = await start(t, settings)
    const [held, fresh] = [text(300 * KIB), text(100)]
    const { hash } = await server.upload(held)
    s3.intercept = (request, response) =>
      request.url.pathname.includes(settings.bucket) && outage(request, response)
    for (const _phase of ['before it is noticed', 'after']) {
      const asked = [
        server.put(`/cas/${sha256(fresh)}`, fresh),
        server.put(ACTION, 'x'),
        server.get(ACTION),
        server.get(`/cas/${sha256('x')}`),
      ]
      t.match(
        await Promise.all(asked),
        Array(4).fill({ status: 503, headers: { 'retry-after': '1' } }),
      )
      t.ok((await server.get(`/cas/${hash}`)).body.equals(held))
      await eventually('it is noticed', async () => (await server.metric('s3_up')) === 0)
    }
    t.equal((await server.get('/readyz')).status, 200)
    s3.intercept = undefined
    t.ok(
      await eventually('it recovers', async () => (await server.put(ACTION, 'x')).status === 200),
    )
  })
}
