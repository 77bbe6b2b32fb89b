// One connection lasts through all that a build does on it.
import { once } from 'node:events'
import http2 from 'node:http2'
import t from 'tap'
import { collect, inLanes, seeded, sha256, text } from '../../support/data.js'
import { pathOf, writeRequests } from '../../support/grpc.js'
import {
  cancel,
  connectRaw,
  frame,
  HEADERS,
  open,
  prefixed,
  requestHeaders,
  SETTINGS,
} from '../../support/raw-http2.js'
import { spawnServer } from '../../support/servers.js'

const CALLS = 2000
const server = await spawnServer(t, {
  args: ['--max-size', '64MiB'],
  env: { ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0', ARIA_CACHE_SERVER_HTTP2: 'true' },
})

const LISTENERS = {
  grpc: {
    url: server.grpcUrl.replace('grpc', 'http'),
    headers: () => ({
      ':method': 'POST',
      ':path': pathOf('Write'),
      'content-type': 'application/grpc',
    }),
    body: (bytes) =>
      writeRequests(`uploads/u/blobs/${sha256(bytes)}/${bytes.length}`, bytes, 100).map((one) =>
        prefixed(one),
      ),
    isOk: async (stream) => (await once(stream.resume(), 'trailers'))[0]['grpc-status'] === '0',
  },
  http2: {
    url: server.url,
    headers: (bytes) => ({ ':method': 'PUT', ':path': `/cas/${sha256(bytes)}` }),
    body: (bytes) => [bytes.subarray(0, 100), bytes.subarray(100)],
    isOk: async (stream) => (await once(stream.resume(), 'response'))[0][':status'] === 200,
  },
}

for (const [protocol, { url, headers, body, isOk }] of Object.entries(LISTENERS)) {
  const ended = () => server.metric('connections_ended_total', { protocol })

  /** Runs many calls beside an upload, which must still be able to finish. */
  function beside(name, call) {
    t.test(`${protocol}: ${CALLS} ${name}`, async (t) => {
      const session = http2.connect(url)
      t.teardown(() => session.destroy())
      const start = (bytes, parts, more) => {
        const stream = session.request({ ...headers(bytes), ...more })
        for (const part of body(bytes).slice(0, parts)) stream.write(part)
        return stream
      }
      const bytes = text(200)
      const long = start(bytes, 1)
      await inLanes(64, CALLS, (n) => call(start, seeded(`${name} ${protocol} ${n}`, 200), session))
      t.ok(await isOk(long.end(body(bytes)[1])))
      t.equal(await ended(), 0)
    })
  }

  const closed = (stream) =>
    new Promise((resolve) => stream.on('error', () => {}).on('close', resolve))

  beside('cancelled uploads', async (start, bytes, session) => {
    const stream = start(bytes, 1)
    await collect(session.request({ ':path': '/healthz' }))
    await closed(stream.destroy(new Error('cancelled')))
  })

  beside('refused uploads whose client never closes its side', async (start, bytes) => {
    const headers = { ':authority': 'elsewhere', 'content-length': 2 ** 21 }
    await closed(start(bytes, 1, headers).resume())
  })

  if (protocol === 'grpc') {
    // As a Go client does when the answer overtakes its last frame.
    beside('finished uploads whose client never closes its side', async (start, bytes) => {
      const stream = start(bytes, 2)
      const [isStored] = await Promise.all([isOk(stream), closed(stream)])
      if (!isStored) throw new Error('an upload failed')
    })
  }
}

t.test(
  'http2: a client at the limit on streams keeps its connection as it cancels them',
  async (t) => {
    const raw = await connectRaw(t, server.url)
    const { payload } = await raw.first(SETTINGS)
    t.ok(payload.includes(Buffer.from('000300000100', 'hex')), 'the limit is 256')
    await raw.send(frame(SETTINGS, 1, 0))
    const ids = (round) => Array.from({ length: 256 }, (_, n) => 512 * round + 2 * n + 1)
    const upload = (id) => open(id, requestHeaders('PUT', '/kv/replaced'))
    for (let round = 0; round < 6; round++) {
      await raw.send(round > 0 ? ids(round - 1).map(cancel) : [], ids(round).map(upload))
      await server.get('/healthz')
    }
    await raw.send(ids(5).map(cancel))
    await server.get('/healthz')
    await raw.send(frame(HEADERS, 5, 9999, requestHeaders('GET', '/healthz')))
    t.equal((await raw.first(HEADERS, 9999)).payload[0], 0x88, 'a further request gets 200')
  },
)
