import t from 'tap'
import { MIB, text } from '../../support/data.js'
import { grpcClient } from '../../support/grpc.js'
import { digest, message, valueAt } from '../../support/protobuf.js'
import { startServer } from '../../support/servers.js'

t.test('the reply to a full batch of 26,000 blobs fits Buck2, and the usual 4 MiB', async (t) => {
  const server = await startServer(t, {
    grpc: { listen: '127.0.0.1:0' },
    storage: { backend: 'memory' },
  })
  const grpc = grpcClient(t, server.grpcUrl)
  const batchBytes = valueAt(await grpc.call('GetCapabilities'), 1, 4)
  const buck2 = grpcClient(t, server.grpcUrl, { maxMessageBytes: 2 * batchBytes })
  const blob = await server.upload(text(Math.floor(batchBytes / 26_000)))
  const request = Buffer.concat(Array(26_000).fill(message([2, digest(blob)])))
  const reply = await buck2.callWith('BatchReadBlobs', request)
  t.ok(reply.length > 26_000 * blob.sizeBytes && reply.length <= 4 * MIB)
})
