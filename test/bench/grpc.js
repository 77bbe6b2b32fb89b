// Measures FindMissingBlobs on disk, and the server's memory during a 2 GiB ByteStream transfer.
import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { setTimeout } from 'node:timers/promises'
import { MIB, seeded } from '../support/data.js'
import { digestOf, grpcClient } from '../support/grpc.js'
import { digest, fieldsOf, message, valueAt } from '../support/protobuf.js'
import { spawnServer } from '../support/servers.js'
import { machineCode } from './rig/corpus.js'
import { cleanups, memoryMib } from './rig/servers.js'

const scope = cleanups()
async function start() {
  const server = await spawnServer(scope, { env: { ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0' } })
  return { server, grpc: grpcClient(scope, server.grpcUrl) }
}

/** Half of the 10,000 digests are stored. */
async function findMissing() {
  const { grpc } = await start()
  const blobs = Array.from({ length: 10_000 }, (_, n) => seeded(n, 200))
  const stored = blobs
    .slice(0, 5000)
    .map((bytes) => [2, message([1, digest(digestOf(bytes))], [2, bytes])])
  await grpc.call('BatchUpdateBlobs', ...stored)
  await setTimeout(1500) // The lookups are to reach the committed index.
  const request = message(...blobs.map((bytes) => [2, digest(digestOf(bytes))]))
  const times = []
  for (let round = 0; round < 9; round++) {
    const startMs = performance.now()
    const response = await grpc.callWith('FindMissingBlobs', request)
    times.push(Math.round(performance.now() - startMs))
    if (fieldsOf(response)[2].length !== 5000) throw new Error('the wrong blobs are missing')
  }
  return { firstMs: times[0], medianMs: times.toSorted((a, b) => a - b)[4] }
}

/** The reader takes about 50 MB a second, far less than the server can send. */
async function slowTransfer() {
  const { server, grpc } = await start()
  const code = machineCode()
  const chunks = Array.from({ length: 2048 }, (_, n) => code.subarray(n * 9973).subarray(0, MIB))
  const hash = chunks.reduce((sum, chunk) => sum.update(chunk), createHash('sha256')).digest('hex')
  const name = `blobs/${hash}/${chunks.length * MIB}`

  const { stream, answer } = grpc.openWrite()
  for (const [n, chunk] of chunks.entries()) {
    const request = message(
      [1, `uploads/u/${name}`],
      [2, n * MIB],
      [3, Number(n === 2047)],
      [10, chunk],
    )
    if (!stream.write(request)) await once(stream, 'drain')
  }
  stream.end()
  await answer

  const received = createHash('sha256')
  for await (const response of grpc.open('Read', [1, name])) {
    received.update(valueAt(response, 10))
    await setTimeout(4)
  }
  if (received.digest('hex') !== hash) throw new Error('the blob came back changed')
  return { peakResidentMib: memoryMib(server.child, 'VmHWM') }
}

try {
  console.log({ node: process.version, ...(await findMissing()), ...(await slowTransfer()) })
} finally {
  await scope.run()
}
