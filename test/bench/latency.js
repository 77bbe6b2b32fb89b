// Eight clients read 4 KiB blobs as fast as they can: alone, and beside uploads into a full cache.
import { eventually, KIB, MIB, sha256 } from '../support/data.js'
import { machineCode, makeCorpus } from './rig/corpus.js'
import { benchmark, startOurs } from './rig/servers.js'
import { downloadAtRandom, uploadAll } from './rig/wrk.js'

const UPLOADERS = 4

await benchmark(async (scope) => {
  const server = await startOurs(scope, { args: ['--max-size', '1GiB'] })
  const code = machineCode()
  const small = makeCorpus(code, 4 * KIB, 200)
  await uploadAll(server, small, 32)
  const read = (seconds) => downloadAtRandom(server, small, { connections: 8, seconds })
  await read(2)
  const alone = await read(5)

  // In a new namespace, the same blob is a new entry.
  const large = code.subarray(0, 16 * MIB)
  const path = `cas/${sha256(large)}`
  let [uploads, isDone] = [0, false]
  const uploading = Array.from({ length: UPLOADERS }, async () => {
    while (!isDone) {
      const { status, text } = await server.put(`/${uploads++}/${path}`, large)
      if (status !== 200) throw new Error(`an upload got ${status}: ${text}`)
    }
  })
  const evictions = () => server.metric('evictions_total')
  await eventually('the cache is full', () => read(1).then(evictions), 120_000)
  const before = { uploads, evictions: await evictions() }
  const beside = await read(10)
  const during = {
    uploads: uploads - before.uploads,
    evictions: (await evictions()) - before.evictions,
  }
  isDone = true
  await Promise.all(uploading)
  console.table({ alone, 'beside uploads': { ...beside, ...during } })
})
