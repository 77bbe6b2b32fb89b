import fs from 'node:fs'
import t from 'tap'
import { overviewOf, postJson } from '../../support/api.js'
import { inLanes, KIB, sha256 } from '../../support/data.js'
import { s3Error, startS3 } from '../../support/s3.js'
import { startServer } from '../../support/servers.js'

t.test('replicas add up to one history, even when a save is not acknowledged', async (t) => {
  const s3 = await startS3(t)
  const start = () => startServer(t, { storage: { backend: 's3', s3: s3.settings } })
  const replicas = await Promise.all([start(), start(), start()])
  for (const replica of replicas) await replica.get('/kv/none')
  let isLost = false
  s3.intercept = ({ operation, url }, response) => {
    if (isLost || operation !== 'PutObject' || !url.pathname.endsWith('history.json.gz')) return
    // The write arrives and its answer does not, so the SDK sends it again.
    isLost = true
    const { status, body } = s3Error(500, 'InternalError')
    const { writeHead, end } = response
    response.writeHead = () => writeHead.call(response, status)
    response.end = () => end.call(response, body)
  }
  await Promise.all(replicas.slice(1).map((replica) => replica.close()))
  t.ok(isLost)
  t.has(await overviewOf(replicas[0]), { coverage: 'fleet', totals: { misses: 3 } })
  await replicas[0].close()
})

t.test('however many names clients make up, the history is bounded and adds up', async (t) => {
  const server = await startServer(t, { storage: { max_size: '1MiB' } })
  await inLanes(8, 1100, async (n) => {
    await server.head(`/${sha256(String(n))}/kv/a`)
    if (n < 300) await postJson(server, '/v1/reports', { type: 'miss', reasons: [`reason ${n}`] })
  })
  const { totals, byNamespace, missReasons } = await overviewOf(server)
  t.equal(totals.misses, 1100)
  for (let n = 0; n < 3; n++) {
    await server.head('/latecomer/kv/a')
    t.equal((await overviewOf(server, 'namespace=latecomer')).totals.misses, n + 1)
  }
  t.ok(byNamespace.length <= 201 && missReasons.length <= 21)
  t.equal(
    missReasons.reduce((sum, { count }) => sum + count, 0),
    300,
  )
  await server.close()
  t.ok(fs.statSync(`${server.dir}/history.json.gz`).size <= 8 * KIB)
})
