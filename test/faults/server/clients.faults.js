import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { gzipSync } from 'node:zlib'
import t from 'tap'
import { rawFrame } from '../../../dist/content/raw-frame.js'
import { chance } from '../../support/chance.js'
import {
  blake3,
  eventually,
  IS_SOAK,
  inLanes,
  KIB,
  MIB,
  seeded,
  sha256,
  tempDir,
  writeFiles,
} from '../../support/data.js'
import { grpcClient, writeRequests } from '../../support/grpc.js'
import { openRequest } from '../../support/http.js'
import { spawnServer } from '../../support/servers.js'

const CLIENTS = IS_SOAK ? 5000 : 240
const below = chance('clients')
const BODY = seeded('upload', 2 * MIB)
const BODIES = { identity: BODY, gzip: gzipSync(BODY), zstd: rawFrame(BODY) }

/** Collects garbage on a signal, and prints what is still alive. */
const WITNESS = `
process.on('SIGUSR2', () => {
  gc()
  setTimeout(() => {
    gc()
    const { heapUsed, arrayBuffers } = process.memoryUsage()
    console.log(JSON.stringify({ heapUsed, arrayBuffers }))
  }, 100)
})`

async function heldBy(server) {
  const reports = () => server.logs().filter((line) => line.heapUsed)
  const before = reports().length
  server.child.kill('SIGUSR2')
  return eventually('it reports its memory', () => reports()[before])
}

/** Each way of leaving: at once, with a reset, after a half close, or never. */
const ENDINGS = [
  (socket) => socket.destroy(),
  (socket) => socket.resetAndDestroy(),
  (socket) => socket.end(),
  () => {},
]

t.test('clients that vanish or stall at any point leave nothing behind', async (t) => {
  const env = {
    ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0',
    ARIA_CACHE_SERVER_STALL_TIMEOUT: '1500ms',
    ARIA_CACHE_SERVER_KEEP_ALIVE_TIMEOUT: '1s',
    ARIA_CACHE_SERVER_HTTP2: 'true',
  }
  const witness = `${writeFiles(tempDir(), { 'witness.cjs': WITNESS })}/witness.cjs`
  const nodeFlags = ['--expose-gc', '--require', witness]
  // Hundreds of the soak's uploads are open at once, and making room for them must evict nothing.
  const args = ['--max-size', IS_SOAK ? '1GiB' : '128MiB']
  const server = await spawnServer(t, { env, nodeFlags, args })
  const grpc = grpcClient(t, server.grpcUrl)
  const stored = await server.upload(seeded('download', 24 * MIB))
  const read = `blobs/blake3/${stored.hash}/${stored.sizeBytes}`
  const sockets = []

  async function overHttp(method, path, headers, bytes) {
    const socket = await openRequest(server.url, method, path, headers)
    sockets.push(socket.pause())
    socket.write(bytes)
    await setTimeout(below(20))
    ENDINGS[below(ENDINGS.length)](socket)
  }
  const upload = (route) => {
    const [encoding, body] = Object.entries(BODIES)[below(3)]
    const headers = { 'content-encoding': encoding, 'content-length': body.length }
    return overHttp('PUT', route, headers, body.subarray(0, below(2 ** (1 + below(21)))))
  }
  async function overGrpc(stream) {
    stream.on('error', () => {})
    await setTimeout(below(20))
    if (below(3) > 0) stream.cancel()
    else sockets.push({ destroy: () => stream.cancel() })
  }
  const CLIENT_KINDS = [
    () => upload(`/cas/${blake3(BODY)}`),
    () => upload(`/ac/${sha256('action')}`),
    () => upload('/kv/value'),
    () =>
      overHttp('GET', `/cas/${stored.hash}`, { 'accept-encoding': ['zstd', 'gzip'][below(2)] }, ''),
    () => overHttp('GET', `/cas/${stored.hash}`, { range: `bytes=${below(MIB)}-` }, 'GET /hea'),
    () => overGrpc(grpc.open('Read', [1, read])),
    () => {
      const { stream, answer } = grpc.openWrite()
      answer.catch(() => {})
      const requests = writeRequests(`uploads/id/blobs/${sha256(BODY)}/${BODY.length}`, BODY)
      for (const request of requests.slice(0, below(requests.length))) stream.write(request)
      return overGrpc(stream)
    },
  ]

  const descriptors = () => fs.readdirSync(`/proc/${server.child.pid}/fd`).length
  async function wave(count) {
    await inLanes(12, count, () => CLIENT_KINDS[below(CLIENT_KINDS.length)]())
    // The clients that stall are still connected: the server has to end them by itself. A gRPC
    // read stalls only once its client has buffered 4 MiB, which takes long for many at once.
    await eventually(
      'no transfer is open',
      async () => (await server.metric('open_transfers')) === 0,
      IS_SOAK ? 180_000 : undefined,
    )
  }

  await grpc.call('GetCapabilities')
  await server.put('/kv/first', 'opens a segment')
  const baseline = descriptors()
  await wave(CLIENTS / 2) // It fills the buffer pools, and has the code compiled.
  const before = await heldBy(server)
  await wave(CLIENTS)
  t.ok(await eventually('the descriptors are closed', () => descriptors() <= baseline))
  for (const socket of sockets) socket.destroy()

  t.same(
    fs.readdirSync(`${server.dir}/incoming`).filter((name) => name !== 'history.tmp'),
    [],
  )
  t.equal(await server.metric('reserved_bytes'), 0)
  t.equal(await server.metric('entries'), 2, 'no part of an upload was stored')
  const after = await heldBy(server)
  t.ok(
    after.heapUsed - before.heapUsed < 4 * MIB,
    `the heap: ${before.heapUsed}, then ${after.heapUsed}`,
  )
  const poolBytes = 96 * (260 + 68) * KIB
  t.ok(
    after.arrayBuffers - before.arrayBuffers < poolBytes,
    `buffers: ${before.arrayBuffers}, then ${after.arrayBuffers}`,
  )
  t.same(
    server.logs().filter(({ level }) => level === 'error'),
    [],
  )
})
