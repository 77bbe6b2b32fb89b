// Transfers through a relay on loopback that delays each direction by half a round trip.
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { KIB, MIB, sha256, tempDir } from '../support/data.js'
import { writeRequests } from '../support/grpc.js'
import { message } from '../support/protobuf.js'
import { succeed } from '../support/servers.js'
import { startFarLine } from '../support/upstream.js'
import { machineCode } from './rig/corpus.js'
import { rateOf } from './rig/grpc-load.js'
import { benchmark, median, startOurs, TOKEN } from './rig/servers.js'

const ROUND_TRIP_MS = 80
const ROUNDS = 3
const BLOB_BYTES = 16 * MIB
const code = machineCode()

/** Its hash is new, so that no upload of it ends early. */
const newBlob = () => Buffer.concat([randomBytes(16), code], BLOB_BYTES)

/** Resolves to the MiB a second of the uploads, and of the downloads. */
async function overGrpc(url, count, lanes) {
  const server = { grpcUrl: url.replace('http:', 'grpc:'), token: TOKEN }
  const [writes, reads] = [[], []]
  for (const blob of Array.from({ length: count }, newBlob)) {
    const resource = `blobs/${sha256(blob)}/${blob.length}`
    writes.push({ name: 'Write', messages: writeRequests(`uploads/u/${resource}`, blob, 16 * KIB) })
    reads.push({ name: 'Read', messages: [message([1, resource])] })
  }
  const rate = async (calls) => (BLOB_BYTES / MIB) * (await rateOf(server, { calls }, { lanes }))
  return { up: await rate(writes), down: await rate(reads) }
}

async function overHttp(url, versionFlag) {
  const [blob, file] = [newBlob(), `${tempDir()}/blob`]
  fs.writeFileSync(file, blob)
  const rate = async (...flags) => {
    const { stdout } = await succeed('curl', [
      ...['-sSf', versionFlag, '-H', 'expect:', '-H', `authorization: Bearer ${TOKEN}`, ...flags],
      ...['-o', '/dev/null', '-w', '%{time_total}', `${url}/cas/${sha256(blob)}`],
    ])
    return BLOB_BYTES / MIB / Number(stdout)
  }
  return { up: await rate('-T', file), down: await rate() }
}

await benchmark(async (scope) => {
  const server = await startOurs(scope, { grpc: true, env: { ARIA_CACHE_SERVER_HTTP2: 'true' } })
  const url = await startFarLine(scope, server.url, ROUND_TRIP_MS)
  const grpcUrl = await startFarLine(scope, server.grpcUrl, ROUND_TRIP_MS)
  const workloads = {
    'gRPC, 12 blobs, 4 at a time': () => overGrpc(grpcUrl, 12, 4),
    'gRPC, one blob': () => overGrpc(grpcUrl, 1, 1),
    'HTTP/2, one blob': () => overHttp(url, '--http2-prior-knowledge'),
    'HTTP/1.1, one blob': () => overHttp(url, '--http1.1'),
  }
  const table = {}
  for (const [name, run] of Object.entries(workloads)) {
    const rounds = []
    for (let round = 0; round < ROUNDS; round++) rounds.push(await run())
    const middle = (way) => Math.round(median(rounds.map((rates) => rates[way])))
    table[name] = { 'up, MiB/s': middle('up'), 'down, MiB/s': middle('down') }
  }
  console.table(table)
})
