// A server that is stopping, and the one that comes after it.
import t from 'tap'
import { eventually, MIB, sha256, tempDir, text } from '../../support/data.js'
import { codeOf, grpcClient, writeRequests } from '../../support/grpc.js'
import { freePort, openRequest } from '../../support/http.js'
import { CLI, launch, runCli, spawnServer, whenListening } from '../../support/servers.js'

const bytes = text(2 * MIB)
const path = `/cas/${sha256(bytes)}`

async function slowUpload(server, target = path) {
  const before = await server.metric('open_transfers')
  const socket = await openRequest(server.url, 'PUT', target, { 'content-length': bytes.length })
  socket.write(bytes.subarray(0, MIB))
  await eventually('it is open', async () => (await server.metric('open_transfers')) > before)
  return socket
}

async function signalled(server) {
  server.child.kill('SIGTERM')
  await eventually('it drains', async () => (await server.get('/readyz')).status === 503)
}

for (const workers of ['1', '2']) {
  const env = { ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0', ARIA_CACHE_SERVER_WORKERS: workers }
  // Far beyond the test's own time, so that only the end of a transfer can end the wait.
  const patient = {
    ...env,
    ARIA_CACHE_SERVER_SHUTDOWN_TIMEOUT: '1h',
    ARIA_CACHE_SERVER_STALL_TIMEOUT: '1h',
  }

  t.test(
    `a stopping server with ${workers} serves new calls, and does not wait for them`,
    async (t) => {
      const server = await spawnServer(t, { env: patient })
      const earlier = grpcClient(t, server.grpcUrl)
      await earlier.call('GetCapabilities')
      const upload = await slowUpload(server)
      await signalled(server)

      for (const grpc of [earlier, grpcClient(t, server.grpcUrl)]) {
        const blob = text(MIB)
        const name = `blobs/${sha256(blob)}/${blob.length}`
        t.equal(await grpc.write(writeRequests(`uploads/u/${name}`, blob)), blob.length)
        t.ok((await grpc.read(name)).equals(blob))
        t.ok((await server.get(`/cas/${sha256(blob)}`)).body.equals(blob))
      }
      const later = await slowUpload(server, '/kv/later')
      const write = grpcClient(t, server.grpcUrl).openWrite()
      write.stream.write(writeRequests(`uploads/v/blobs/${sha256('x')}/${bytes.length}`, bytes)[0])
      const code = codeOf(write.answer)
      await eventually('it is open', async () => (await server.metric('open_transfers')) === 3)

      upload.write(bytes.subarray(MIB))
      t.equal(await server.exited, 0)
      t.match(upload.received, /^HTTP\/1.1 200/)
      t.equal(later.received, '')
      t.equal(await code, 'UNAVAILABLE')
    },
  )

  t.test(`a successor of ${workers} waits for the folder, and takes the same ports`, async (t) => {
    const dir = tempDir()
    const args = ['--listen', `127.0.0.1:${await freePort()}`, '--dir', dir]
    const fixed = { ...patient, ARIA_CACHE_GRPC_LISTEN: `127.0.0.1:${await freePort()}` }
    const start = () => launch(process.execPath, [CLI, 'serve', ...args], { env: fixed })
    const first = await whenListening(t, start())
    const upload = await slowUpload(first)
    t.match((await runCli(['serve', ...args])).stderr, /in use/, 'not for one that goes on')

    await signalled(first)
    const starting = start()
    const listening = whenListening(t, starting)
    await eventually('it waits', () =>
      /waiting for the server that is stopping/.test(starting.stdout),
    )
    upload.write(bytes.subarray(MIB))
    const second = await listening
    t.equal(await first.exited, 0)
    t.ok((await second.get(path, { agent: false })).body.equals(bytes))
    t.match((await runCli(['serve', ...args])).stderr, /in use/, 'nor for the successor')
  })
}

t.test('a server that is killed as it stops does not make later ones wait', async (t) => {
  const first = await spawnServer(t)
  await slowUpload(first)
  await signalled(first)
  await first.stop('SIGKILL')
  const { dir } = await spawnServer(t, { dir: first.dir })
  t.match((await runCli(['serve', '--listen', '127.0.0.1:0', '--dir', dir])).stderr, /in use/)
})
