import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import http from 'node:http'
import t from 'tap'
import { collect, eventually, KIB, MIB, text } from '../../support/data.js'
import { countArrivals } from '../../support/http.js'
import { startPair } from '../../support/upstream.js'

/** Has the relay send all of each blob but its last megabyte, which waits for `finish`. */
function holdBackEnds(relay, change = (body) => body) {
  const gate = new EventTarget()
  relay.intercept = async ({ method, url, pass }, response) => {
    if (method !== 'GET' || !url.includes('/cas/')) return false
    const { headers, body: real } = await pass({ 'accept-encoding': 'identity' })
    const body = change(Buffer.from(real))
    response.writeHead(200, headers).write(body.subarray(0, -MIB))
    const [{ type }] = await Promise.race([once(gate, 'finish'), once(gate, 'cut')])
    return type === 'cut' ? response.destroy() : response.end(body.subarray(-MIB))
  }
  return (event) => gate.dispatchEvent(new Event(event))
}

const started = async (url) => (await once(http.get(url), 'response'))[0]
const damaged = (body) => body.fill(0, 10, 20)

t.test(
  'a large blob is streamed as it arrives, and a stalled client holds up nobody',
  async (t) => {
    const { origin, relay, edge } = await startPair(t, { server: { workers: 1 } })
    const bytes = randomBytes(24 * MIB)
    const path = `/cas/${(await origin.upload(bytes)).hash}`
    const signal = holdBackEnds(relay)
    const stalled = await started(edge.url + path)
    t.equal(stalled.statusCode, 200, 'it is answered before the upstream has finished')
    const arrived = countArrivals(t, edge)
    const others = [edge.get(path), edge.get(path, { headers: { range: 'bytes=5-300004' } })]
    await eventually('the others have come', () => arrived() === 2)
    signal('finish')
    const [whole, part] = await Promise.all(others)
    t.ok(whole.body.equals(bytes) && part.body.equals(bytes.subarray(5, 300_005)))
    t.ok((await collect(stalled)).equals(bytes))
    t.equal(relay.requests.length, 1)
  },
)

t.test('wrong bytes from the upstream never pass for a hit, and are not kept', async (t) => {
  const { origin, relay, edge } = await startPair(t)
  const [small, large, ranged] = await Promise.all(
    [KIB, 2 * MIB, 2 * MIB].map(async (size) => `/cas/${(await origin.upload(text(size))).hash}`),
  )
  relay.intercept = async ({ url, pass }, response) => {
    if (!url.includes('/cas/')) return false
    const { headers, body } = await pass({ 'accept-encoding': 'identity' })
    return response.writeHead(200, headers).end(damaged(body))
  }
  t.equal((await edge.get(small)).status, 404)
  await t.rejects(edge.get(large), /aborted/)
  t.equal((await edge.get(large)).status, 404, 'the next try is a clean miss')
  t.equal((await edge.get(ranged, { headers: { range: 'bytes=0-99' } })).status, 404)
  t.equal(await edge.metric('upstream_requests_total', { outcome: 'corrupt' }), 3)
  t.equal(await edge.metric('entries'), 0)
})

t.test('a download that breaks goes on only if its start was right', async (t) => {
  const { origin, relay, edge } = await startPair(t)
  for (const isRight of [true, false]) {
    const bytes = text(2 * MIB)
    const path = `/cas/${(await origin.upload(bytes)).hash}`
    const signal = holdBackEnds(relay, isRight ? undefined : damaged)
    const reading = collect(await started(edge.url + path))
    relay.intercept = undefined
    signal('cut')
    if (isRight) t.ok((await reading).equals(bytes))
    else await t.rejects(reading, /aborted/)
  }
})
