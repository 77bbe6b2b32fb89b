// Whole reads of a spliced blob and of a plain one with the same content, in turns.
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import { finished } from 'node:stream/promises'
import { casPath, chunkClient } from '../support/chunks.js'
import { inLanes, KIB, MIB } from '../support/data.js'
import { machineCode } from './rig/corpus.js'
import { benchmark, median, startOurs } from './rig/servers.js'

const ROUNDS = 5
const ROUND_BYTES = 512 * MIB
/** About what Bazel's chunks come to. */
const CHUNK_BYTES = 600 * KIB

function cpuMs({ pid }) {
  const threads = fs.readdirSync(`/proc/${pid}/task`)
  const nsOf = (id) => Number.parseInt(fs.readFileSync(`/proc/${pid}/task/${id}/schedstat`), 10)
  return threads.reduce((sum, id) => sum + nsOf(id), 0) / 1e6
}

await benchmark(async (scope) => {
  const server = await startOurs(scope, { grpc: true })
  const { token } = server
  const [plain, spliced] = ['plain', 'spliced'].map((name) =>
    chunkClient(scope, server, name, { token }),
  )
  const agent = new http.Agent({ keepAlive: true })
  scope.teardown(() => agent.destroy())
  const code = machineCode()

  // The first fits the hot cache, and the second does not.
  for (const bytes of [16 * MIB, 256 * MIB]) {
    const parts = Array.from({ length: Math.ceil(bytes / CHUNK_BYTES) }, (_, n) =>
      code.subarray((n * 700_001) % (code.length - CHUNK_BYTES)).subarray(0, CHUNK_BYTES),
    )
    const whole = await spliced.store(parts)
    await plain.put(whole)
    const paths = { plain: casPath(whole, 'plain'), spliced: casPath(whole, 'spliced') }
    for (const encoding of ['identity', 'zstd']) {
      const headers = { authorization: `Bearer ${token}`, 'accept-encoding': encoding }
      async function measure(path) {
        const [startMs, startCpuMs] = [performance.now(), cpuMs(server.child)]
        await inLanes(1, ROUND_BYTES / bytes, async () => {
          const [answer] = await once(http.get(server.url + path, { agent, headers }), 'response')
          if (answer.statusCode !== 200) throw new Error(`a read got ${answer.statusCode}`)
          await finished(answer.resume())
        })
        return { ms: performance.now() - startMs, cpuMs: cpuMs(server.child) - startCpuMs }
      }
      const rounds = []
      while (rounds.length <= ROUNDS)
        rounds.push({ plain: await measure(paths.plain), spliced: await measure(paths.spliced) })
      const over = (figure) => median(rounds.slice(1).map(figure))
      const ratio = (name) => over((one) => one.plain[name] / one.spliced[name]).toFixed(2)
      const speed = Math.round(over((one) => (1000 * ROUND_BYTES) / MIB / one.plain.ms))
      console.log(
        `${bytes / MIB} MiB, ${encoding}: plain ${speed} MiB/s, spliced ${ratio('ms')} of that (${ratio('cpuMs')} by CPU time)`,
      )
    }
  }
})
