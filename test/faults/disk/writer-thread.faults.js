import { once } from 'node:events'
import t from 'tap'
import { chance } from '../../support/chance.js'
import {
  blake3,
  diskUsage,
  eventually,
  IS_SOAK,
  inLanes,
  KIB,
  MIB,
  seeded,
} from '../../support/data.js'
import { spawnServer, startServer } from '../../support/servers.js'
import { crash } from '../../support/stores.js'

const DEATHS = IS_SOAK ? 50 : 3
const below = chance('worker')

t.test(
  'a writer thread that dies while it evicts is restarted, and a metric shows it',
  async (t) => {
    let nextWorker = once(process, 'worker')
    const server = await startServer(t, { storage: { max_size: '8MiB' } })
    const statuses = new Set()
    let nextId = 0
    async function write() {
      const bytes = seeded(nextId, [2, 20, 20, 300][nextId++ % 4] * KIB)
      const { status } = await server.put(`/cas/${blake3(bytes)}`, bytes)
      statuses.add(status)
      return status === 200 && bytes
    }
    await inLanes(8, 100, write)

    for (let deaths = 1; deaths <= DEATHS; deaths++) {
      const [worker] = await nextWorker
      nextWorker = once(process, 'worker')
      const fatal = 20 + below(20)
      await inLanes(8, 50, (n) => (n === fatal ? crash(worker) : write()))
      const bytes = await eventually('writes work again', write)
      t.ok((await server.get(`/cas/${blake3(bytes)}`)).body.equals(bytes))
      t.equal(await server.metric('worker_restarts_total'), deaths)
      t.ok(Math.min(diskUsage(server.dir), diskUsage(server.dir)) <= 8 * MIB)
    }
    t.same([...statuses].sort(), [200, 503])

    // For a while after a failed run, writes that need room are refused.
    const isEveryWriteKept = async () => {
      statuses.clear()
      await inLanes(8, 100, write)
      return !statuses.has(503)
    }
    await eventually('no write is refused', isEveryWriteKept)
    const evictions = await server.metric('evictions_total')
    await isEveryWriteKept()
    t.same([...statuses], [200])
    t.ok((await server.metric('evictions_total')) > evictions, 'eviction goes on')
  },
)

t.test(
  'a writer thread that dies inside a commit ends the process, and loses nothing',
  async (t) => {
    const preload = new URL('../../support/die-in-commit.js', import.meta.url)
    const first = await spawnServer(t, { env: { NODE_OPTIONS: `--import ${preload}` } })
    const exited = once(first.child, 'close')
    t.equal((await first.put('/kv/key', 'value')).status, 200)
    t.same(await exited, [null, 'SIGKILL'])
    t.match(first.output(), /the writer thread died while it held the index/)
    t.equal((await (await spawnServer(t, { dir: first.dir })).get('/kv/key')).text, 'value')
  },
)
