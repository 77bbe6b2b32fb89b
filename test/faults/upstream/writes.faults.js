import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { diskUsage, inLanes, KIB, MIB, sha256, text } from '../../support/data.js'
import { actionResult, directory, tree } from '../../support/protobuf.js'
import { startServer } from '../../support/servers.js'
import { whenSent } from '../../support/upstream.js'
import { dropped, writing } from '../../support/upstream-writes.js'

const key = () => sha256(randomBytes(8))

t.test('the queue is bounded, and its file counts toward max_size', async (t) => {
  const { origin, relay, edge } = await writing(t, {
    storage: { max_size: '2MiB' },
    upstream: { max_age: '0s' },
  })
  relay.stop()
  const name = (n) => `/kv/${String(n).padStart(500, '0')}`
  await inLanes(8, 120, (n) => edge.put(name(n), 'x'))
  const [queued, lost] = [await edge.metric('upstream_queue_entries'), await dropped(edge, 'full')]
  t.same([queued + lost, lost > 0, await edge.metric('upstream_queue_fill_ratio')], [120, true, 1])
  t.ok((await edge.metric('reserved_bytes')) >= queued * 500)
  await relay.resume()
  await whenSent(edge)
  t.equal(await origin.metric('entries'), queued)
  t.equal((await edge.get(name(119))).status, 200, 'one that was not sent stays')
  await inLanes(8, 100, (n) => edge.put(name(n), randomBytes(40 * KIB)))
  t.ok(diskUsage(edge.dir) <= 2 * MIB)
})

t.test('a stop sends what it can, and the next start the rest', async (t) => {
  const { origin, relay, edge, settings } = await writing(t)
  relay.intercept = () => setTimeout(50)
  await edge.put('/kv/before', 'x')
  await edge.close()
  t.equal((await origin.get('/kv/before')).status, 200)

  relay.stop()
  const restart = (more) =>
    startServer(t, {
      upstream: { ...settings, max_age: '0s', ...more },
      storage: { dir: edge.dir },
    })
  const second = await restart()
  await second.put('/kv/after', 'x')
  await second.close()
  await relay.resume()
  const paused = await restart({ write: false })
  t.equal((await paused.get('/kv/after')).status, 200)
  await paused.close()
  t.equal((await origin.get('/kv/after')).status, 404)
  fs.appendFileSync(`${edge.dir}/upstream-queue-v1.jsonl`, 'damaged\n["+","kv","","cut sho')
  const third = await restart()
  await whenSent(third)
  t.same([(await origin.get('/kv/after')).status, await dropped(third)], [200, 1])
})

t.test(
  'a result outlasts a failure to fetch its tree, and the queue one to write its file',
  async (t) => {
    const { origin, relay, edge, settings } = await writing(t)
    const folder = await origin.upload(tree(directory({ file: await origin.upload(text(9)) })))
    relay.stop()
    const [path, draft] = [`/ac/${key()}`, `${edge.dir}/upstream-queue-v1.jsonl.new`]
    fs.mkdirSync(draft)
    t.equal((await edge.put(path, actionResult({ trees: { folder } }))).status, 200)
    fs.rmdirSync(draft)
    await edge.close()
    await relay.resume()
    let failures = 1
    relay.intercept = ({ method, url }, response) =>
      method === 'GET' && url.includes('/cas/') && failures-- > 0 && response.writeHead(503).end()
    await whenSent(await startServer(t, { upstream: settings, storage: { dir: edge.dir } }))
    t.same([(await origin.get(path)).status, failures], [200, -1])
  },
)
