import fs from 'node:fs'
import { gzipSync } from 'node:zlib'
import t from 'tap'
import { overview as overviewSchema } from '../../dist/dashboard/schemas/overview.js'
import { overviewOf, postJson, writer } from '../support/api.js'
import { movableClock } from '../support/clock.js'
import { eventually, KIB, seeded, sha256, text } from '../support/data.js'
import { grpcClient } from '../support/grpc.js'
import { actionResult, digest, message } from '../support/protobuf.js'
import { startServer } from '../support/servers.js'

const ACTION = sha256('action')
const time = (seconds, nanos) => message([1, seconds], [2, nanos])
const timed = (files, ...times) =>
  Buffer.concat([actionResult({ files }), message([9, message(...times)])])

t.test('the figures are those of the requests, and each reader sees only its own', async (t) => {
  const server = await startServer(t, {
    storage: { backend: 'memory' },
    grpc: { listen: '127.0.0.1:0' },
    auth: { tokens: [writer('ci'), { name: 'web', token: 'web', namespaces: ['web'] }] },
  })
  const [ci, web] = [server.as('ci'), server.as('web')]
  const [out, other] = [await ci.upload(text(1000), '/main'), await ci.upload(text(24), '/main')]
  const result = timed({ out, same: out }, [7, time(100, 0)], [8, time(102, 500_000_000)])
  const rival = actionResult({ files: { out: other, same: out } })
  await ci.get(`/main/ac/${ACTION}`)
  for (const value of [result, rival, rival]) await ci.put(`/main/ac/${ACTION}`, value)
  await ci.get(`/main/ac/${ACTION}`)
  await ci.head(`/main/ac/${ACTION}`)
  await ci.get(`/main/cas/${out.hash}`)
  const grpc = grpcClient(t, server.grpcUrl, { token: 'ci' })
  await grpc.call('GetActionResult', [1, 'main'], [2, digest({ hash: ACTION, sizeBytes: 1 })])
  await ci.put('/web/v8/artifacts/a', 'abc', { headers: { 'x-artifact-duration': 700 } })
  await web.get('/web/v8/artifacts/a')
  await web.get('/main/kv/refused')
  await postJson(ci, '/main/v1/reports', { type: 'miss', reasons: ['secret.c changed'] })
  await postJson(web, '/web/v1/reports', { type: 'verify-failure', action: ACTION, outputs: ['a'] })

  const all = overviewSchema.strict().parse(await overviewOf(ci))
  t.has(all, { coverage: 'replica', namespaces: ['main', 'web'], fill: { entries: 4 } })
  t.has(all.totals, { hits: 4, misses: 1, savedMs: 5700, timedHits: 3 })
  t.has(all.totals, {
    sentBytes: await server.metric('sent_bytes_total'),
    receivedBytes: await server.metric('received_bytes_total'),
  })
  t.same(all.byProtocol.map(({ protocol, hits, savedMs }) => [protocol, hits, savedMs]).sort(), [
    ['grpc', 1, 2500],
    ['http', 2, 2500],
    ['turborepo', 1, 700],
  ])
  t.same(
    all.conflicts.map(({ atMs: _, ...rest }) => rest),
    [{ namespace: 'main', action: ACTION, outputs: ['out'], by: ['ci', 'ci'] }],
  )
  t.same(all.missReasons, [{ reason: 'secret.c changed', count: 1 }])
  for (const range of ['1h', '24h', '7d', '30d']) {
    const { points } = await overviewOf(ci, `range=${range}&namespace=main&protocol=http`)
    t.equal(
      points.reduce((sum, { hits }) => sum + hits, 0),
      2,
      range,
    )
  }

  const limited = await overviewOf(web)
  t.has(limited, { totals: { hits: 1, misses: 0 }, verifyFailures: [{ by: ['web'] }] })
  t.same(limited.viewer.grants, { read: ['web'] })
  t.notMatch(JSON.stringify(limited), /main|secret/)
  t.equal((await overviewOf(web, 'namespace=main')).totals.hits, 0)
  t.match(await ci.get('/api/v1/overview?range=1y'), { status: 400, text: /^range: / })
})

t.test('the overview says what its lists leave out', async (t) => {
  const moveClock = movableClock(t)
  const server = await startServer(t, {
    storage: { backend: 'memory' },
    server: { workers: 1 },
    auth: { tokens: [writer('ci'), writer('web', { namespaces: ['web'] })] },
  })
  const ci = server.as('ci')
  const report = (namespace, n) =>
    postJson(ci, `/${namespace}/v1/reports`, {
      type: 'verify-failure',
      action: sha256(String(n)),
      outputs: [],
    })
  const omitted = async (query, token = 'ci') => (await overviewOf(server.as(token), query)).omitted
  const nothing = { earlier: 0, elsewhere: 0, forgottenUntilMs: null }
  await report('web', 0)
  await report('main', 0)
  moveClock(2 * 3_600_000)
  t.has(await omitted('range=1h&namespace=web'), {
    conflicts: nothing,
    verifyFailures: { ...nothing, earlier: 1, elsewhere: 1 },
    ...{ namespaces: 0, mayLackTraffic: false, mayLackReasons: false },
  })
  t.same((await omitted('namespace=web', 'web')).verifyFailures, nothing)

  for (let n = 1; n <= 50; n++) await report('main', n)
  t.type((await omitted('', 'web')).verifyFailures.forgottenUntilMs, 'number')
  for (let n = 0; n < 160; n++) await ci.head(`/pr/${n}/kv/a`)
  t.same(
    [(await omitted('')).mayLackTraffic, (await omitted('', 'web')).mayLackTraffic],
    [false, true],
  )
})

t.test('history survives a restart, and damage to it stops nothing', async (t) => {
  const first = await startServer(t, { storage: { max_size: '2MiB' } })
  const start = () => startServer(t, { storage: { max_size: '2MiB', dir: first.dir } })
  for (let n = 0; n < 40; n++) await first.put(`/kv/${n}`, seeded(n, 100 * KIB))
  await first.get('/kv/none')
  await eventually('entries are evicted', () => first.metric('evictions_total'))
  await first.close()

  const second = await start()
  await second.get('/kv/none')
  const { totals, survival, fill } = await overviewOf(second)
  t.has(totals, { misses: 2, receivedBytes: 40 * 100 * KIB })
  t.equal(survival[0].entries, 40 - fill.entries)
  await second.close()

  const file = `${first.dir}/history.json.gz`
  for (const [bytes, isKept] of [
    [Buffer.from('damaged'), false],
    [gzipSync('{"version":2}'), true],
  ]) {
    fs.writeFileSync(file, bytes)
    const server = await start()
    await server.get('/kv/none')
    t.equal((await overviewOf(server)).totals.misses, 1)
    await server.close()
    t.equal(fs.readFileSync(file).equals(bytes), isKept, "only a later release's file is kept")
  }
})
