import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import t from 'tap'
import { eventually, filesIn, flipBit, MIB, sha256 } from '../../support/data.js'
import { codeOf, grpcClient, writeRequests } from '../../support/grpc.js'
import { startServer } from '../../support/servers.js'

const start = (t, settings) => startServer(t, { grpc: { listen: '127.0.0.1:0' }, ...settings })
const upload = (bytes, instance = '') =>
  writeRequests(`${instance}uploads/u/blobs/${sha256(bytes)}/${bytes.length}`, bytes)

t.test(
  'a client that stalls or leaves holds nothing, and a slow reader holds the sender back',
  async (t) => {
    const server = await start(t, { server: { stall_timeout: '1500ms' } })
    const grpc = grpcClient(t, server.grpcUrl)
    const { hash, sizeBytes } = await server.upload(randomBytes(40 * MIB))
    const openCount = (count) =>
      eventually(`${count} are open`, async () => (await server.metric('open_transfers')) === count)
    for (const leave of [true, false]) {
      const reading = grpc.open('Read', [1, `blobs/${hash}/${sizeBytes}`]).on('error', () => {})
      await once(reading, 'readable') // Until a first read, the client library buffers all it gets.
      const writing = grpc.openWrite()
      const code = codeOf(writing.answer)
      for (const request of upload(randomBytes(3 * MIB)).slice(0, -1)) writing.stream.write(request)
      await openCount(2)
      if (leave) for (const stream of [reading, writing.stream]) stream.cancel()
      await openCount(0)
      t.equal(await code, leave ? 'CANCELLED' : 'UNAVAILABLE')
      reading.cancel()
    }
    t.ok((await server.metric('sent_bytes_total', { protocol: 'grpc' })) < 30 * MIB)
    t.same([filesIn(`${server.dir}/incoming`), await server.metric('entries')], [[], 1])

    flipBit(filesIn(`${server.dir}/blobs`)[0], 3 * MIB)
    const read = () => codeOf(grpc.read(`blobs/${hash}/${sizeBytes}`))
    t.same(
      [await read(), await read()],
      ['DATA_LOSS', 'NOT_FOUND'],
      'damage ends a read with an error',
    )
  },
)
