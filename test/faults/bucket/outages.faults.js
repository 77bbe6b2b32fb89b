import { randomBytes } from 'node:crypto'
import t from 'tap'
import { newBucket, onEachService } from '../../support/bucket.js'
import { eventually, KIB, MIB, sha256, text } from '../../support/data.js'

const ACTION = `/ac/${sha256('action')}`

const OUTAGES = {
  'answers with errors': (_response, service) => service.error(500),
  'never answers': () => new Promise(() => {}),
  'stalls in the middle of a body': (response) => {
    response.writeHead(200, { 'content-length': 999 }).write('x')
    return new Promise(() => {})
  },
}

onEachService(t, 5, (t, service) => {
  t.test('an upload in parts that fails leaves nothing', async (t) => {
    const bucket = await newBucket(t, service)
    const server = await bucket.serve()
    const bytes = randomBytes(16 * MIB)
    t.equal((await server.put(`/cas/${sha256('other')}`, bytes)).status, 400)
    let parts = 0
    bucket.intercept(({ kind }) => kind === 'part' && ++parts > 1 && service.error(500))
    t.match(await server.put(`/cas/${sha256(bytes)}`, bytes), {
      status: 503,
      text: /(UploadPart|PutBlock|WriteObject) failed/,
    })
    t.same(
      [
        ...(await bucket.objects('aria-v1/cas')),
        ...(await bucket.objects('aria-v1/parts')),
        ...(service.uploads ?? []),
      ],
      [],
    )
  })

  for (const [name, outage] of Object.entries(OUTAGES)) {
    t.test(`while it ${name}, local blobs are served and all else is 503`, async (t) => {
      const bucket = await newBucket(t, service)
      // GCS makes the second write to an object wait a second.
      const server = await bucket.serve({
        timeout: service.backend === 'gcs' ? '2500ms' : '1500ms',
      })
      const [held, fresh] = [text(300 * KIB), text(100)]
      const { hash } = await server.upload(held)
      bucket.intercept((_request, response) => outage(response, service))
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
        await eventually(
          'it is noticed',
          async () => (await server.metric(`${service.backend}_up`)) === 0,
        )
      }
      t.equal((await server.get('/readyz')).status, 200)
      bucket.intercept(undefined)
      t.ok(
        await eventually('it recovers', async () => (await server.put(ACTION, 'x')).status === 200),
      )
    })
  }
})
