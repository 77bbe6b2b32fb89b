// The longest time in which a port answers nobody, across a restart with a slow transfer open.
import { setTimeout } from 'node:timers/promises'
import { inLanes, MIB, sha256, tempDir, text } from '../support/data.js'
import { codeOf, grpcClient } from '../support/grpc.js'
import { freePort, openRequest } from '../support/http.js'
import { CLI, launch, whenListening } from '../support/servers.js'

const ROUNDS = 5
const endings = []
const t = { teardown: (end) => endings.push(end) }

/** Asks again and again, each time on a new connection. `stop` gives the longest gap. */
function probe(ask) {
  let [lastMs, gapMs, isOn] = [performance.now(), 0, true]
  const running = (async () => {
    for (; isOn; await setTimeout(10)) {
      if (!(await ask().catch(() => false))) continue
      gapMs = Math.max(gapMs, performance.now() - lastMs)
      lastMs = performance.now()
    }
  })()
  return async function stop() {
    isOn = false
    await running
    return Math.round(gapMs)
  }
}

for (const workers of ['1', '2']) {
  const args = [CLI, 'serve', '--listen', `127.0.0.1:${await freePort()}`, '--dir', tempDir()]
  const env = {
    ARIA_CACHE_GRPC_LISTEN: `127.0.0.1:${await freePort()}`,
    ARIA_CACHE_SERVER_WORKERS: workers,
    ARIA_CACHE_SERVER_SHUTDOWN_TIMEOUT: '2s',
  }
  const start = () => whenListening(t, launch(process.execPath, args, { env }))
  let server = await start()
  await inLanes(32, 20_000, () => server.upload(text(1000)))
  const { hash } = await server.upload(text(1000))

  for (const when of ['at the signal', 'after the exit']) {
    const gaps = []
    for (let round = 0; round < ROUNDS; round++) {
      const headers = { 'content-length': MIB }
      ;(await openRequest(server.url, 'PUT', `/cas/${sha256('slow')}`, headers)).write('slow')
      const probes = [
        probe(async () => (await server.get(`/cas/${hash}`, { agent: false })).status === 200),
        probe(async () => {
          const own = []
          const grpc = grpcClient({ teardown: (end) => own.push(end) }, server.grpcUrl)
          return (await codeOf(grpc.call('GetCapabilities')).finally(own[0])) === 'OK'
        }),
      ]
      await setTimeout(200)
      const exited = server.stop()
      await (when === 'at the signal' ? setTimeout(100) : exited)
      server = await start()
      await setTimeout(500)
      gaps.push(Math.max(...(await Promise.all(probes.map((stop) => stop())))))
    }
    console.log(`workers: ${workers}, successor started ${when}: gaps of ${gaps.join(', ')} ms`)
  }
}
for (const end of endings) await end()
