import t from 'tap'
import { HttpClient } from '../../../dist/net/http-client.js'
import { sourceOf } from '../../../dist/protocols/assets/origins/source.js'
import { startOrigin } from '../../support/assets.js'

t.test('a source that is closed while it is read does not resume', async (t) => {
  const origin = await startOrigin(t, {
    '/': (response) => response.writeHead(200, { 'accept-ranges': 'bytes' }).write('some'),
  })
  const [url, { signal }] = [new URL(origin.url), new AbortController()]
  const get = (headers) => new HttpClient({}).request({ url, headers, stallMs: 20_000 })
  const source = sourceOf({ url, headers: {}, isVerified: true, signal }, await get(), url, get)
  const chunks = source.chunks[Symbol.asyncIterator]()
  await chunks.next()
  const reading = chunks.next()
  source.close()
  await t.rejects(reading)
  t.equal(origin.requests.length, 1)
})
