// Real clients over a long link, whose windows widen and narrow while their data is on its way.
import { once } from 'node:events'
import http2 from 'node:http2'
import t from 'tap'
import { eventually, MIB, seeded, sha256 } from '../../support/data.js'
import { grpcClient, writeRequests } from '../../support/grpc.js'
import { spawnServer } from '../../support/servers.js'
import { startFarLine } from '../../support/upstream.js'

const ROUND_TRIP_MS = 40
const server = await spawnServer(t, {
  env: {
    ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0',
    ARIA_CACHE_SERVER_HTTP2: 'true',
    ARIA_CACHE_SERVER_WORKERS: '1',
  },
})
const usedBytes = () => server.metric('request_memory_bytes')

/** Each resolves to a function that uploads over one connection, and says whether that worked. */
const UPLOADERS = {
  async gRPC(t) {
    const url = await startFarLine(t, server.grpcUrl, ROUND_TRIP_MS)
    const grpc = grpcClient(t, url.replace('http:', 'grpc:'), {
      'grpc-node.max_session_memory': 1000,
    })
    return async (blob) => {
      const resource = `uploads/u/blobs/${sha256(blob)}/${blob.length}`
      return (await grpc.write(writeRequests(resource, blob))) === blob.length
    }
  },
  async 'HTTP/2'(t) {
    const url = await startFarLine(t, server.url, ROUND_TRIP_MS)
    const session = http2.connect(url, { maxSessionMemory: 1000 }).on('error', () => {})
    t.teardown(() => session.destroy())
    return async (blob) => {
      const stream = session.request({ ':method': 'PUT', ':path': `/cas/${sha256(blob)}` })
      const [headers] = await once(stream.end(blob).resume(), 'response')
      return headers[':status'] === 200
    }
  },
}

for (const [name, connect] of Object.entries(UPLOADERS)) {
  t.test(`${name}: many uploads may join one whose window is wide`, async (t) => {
    const upload = await connect(t)
    const [first, ...later] = Array.from({ length: 61 }, (_, n) =>
      seeded(`${name} ${n}`, n === 0 ? 96 * MIB : 2 * MIB),
    )
    const alone = upload(first)
    await eventually('its window is wide', async () => (await usedBytes()) > 4 * MIB)
    t.same(await Promise.all([alone, ...later.map(upload)]), Array(61).fill(true))
    await eventually('all is given back', async () => (await usedBytes()) < 2 * MIB)
    t.notMatch(server.output(), /ended a connection|unexpectedly/)
  })
}
