// A thousand slow transfers of 100 MB, with the hot cache already full. They are cut after a while.
import { once } from 'node:events'
import net from 'node:net'
import { setTimeout } from 'node:timers/promises'
import { eventually, inLanes, KIB, sha256 } from '../support/data.js'
import { machineCode, makeCorpus } from './rig/corpus.js'
import { benchmark, memoryMib, startOurs, TOKEN } from './rig/servers.js'
import { downloadAtRandom, uploadAll } from './rig/wrk.js'

const [TRANSFERS, BLOB_BYTES] = [1000, 100e6]
const [STEP_BYTES, STEP_MS, STEPS] = [64 * KIB, 500, 12]

const code = machineCode()

async function begin(server, method, path, ...headers) {
  const socket = net.connect(new URL(server.url).port, '127.0.0.1')
  await once(socket, 'connect')
  const lines = [
    `${method} ${path} HTTP/1.1`,
    'Host: bench',
    `Authorization: Bearer ${TOKEN}`,
    ...headers,
  ]
  socket.on('error', () => {}).write(`${lines.join('\r\n')}\r\n\r\n`)
  return socket
}

async function timed(request) {
  const startMs = performance.now()
  return `${(await request).status} in ${Math.round(performance.now() - startMs)} ms`
}

async function measure(scope, isUpload) {
  const server = await startOurs(scope)
  const warm = makeCorpus(code, 256 * KIB, 600)
  await uploadAll(server, warm, 32)
  await downloadAtRandom(server, warm, { connections: 32 })
  const { hash } = await server.upload(Buffer.alloc(BLOB_BYTES, code))
  const upload = (n) =>
    begin(server, 'PUT', `/cas/${sha256(`${n}`)}`, `Content-Length: ${BLOB_BYTES}`)
  const open = () => server.metric('open_transfers')

  const sockets = []
  await inLanes(16, TRANSFERS, async (n) => {
    sockets[n] = await (isUpload(n) ? upload(n) : begin(server, 'GET', `/cas/${hash}`))
  })
  for (let step = 0; step < STEPS; step++) {
    const part = code.subarray(step * STEP_BYTES).subarray(0, STEP_BYTES)
    for (const [n, socket] of sockets.entries()) {
      if (isUpload(n)) socket.write(part)
      else socket.read()
    }
    await setTimeout(STEP_MS)
  }
  const figures = {
    'peak resident MiB': memoryMib(server.child, 'VmHWM'),
    'wait for room': await server.metric('waiting_for_memory'),
    ended: await server.metric('gave_way_total'),
  }
  for (const path of ['/healthz', '/metrics']) figures[path] = await timed(server.get(path))
  for (const socket of sockets) socket.destroy()
  await eventually('all have ended', async () => (await open()) === 0)
  await server.stop()
  return figures
}

await benchmark(async (scope) => {
  console.table({
    downloads: await measure(scope, () => false),
    uploads: await measure(scope, () => true),
    'half of each': await measure(scope, (n) => n % 2 === 0),
  })
})
