import t from 'tap'
import { ADMIN, overviewOf, postJson, purge, writer } from '../support/api.js'
import { eventually, KIB, MIB, seeded, sha256, text } from '../support/data.js'
import { codeOf, digestOf, writeRequests } from '../support/grpc.js'
import { openRequest } from '../support/http.js'
import { actionResult, digest } from '../support/protobuf.js'
import { uploadOf } from '../support/resumable.js'
import { startS3 } from '../support/s3.js'
import { startServer } from '../support/servers.js'
import { clientPerWorker, grpcClientPerWorker } from '../support/workers.js'

const WORKERS = 3
const auth = { tokens: [writer('ci'), ADMIN] }
const s3 = await startS3(t)

async function start(t, settings) {
  const server = await startServer(t, {
    auth,
    grpc: { listen: '127.0.0.1:0' },
    ...settings,
    server: { workers: WORKERS, ...settings?.server },
  })
  return { server, clients: await clientPerWorker(t, server, WORKERS, { token: 'ci' }) }
}

/** For tests that need no settings or counts of their own: each start costs two processes. */
const common = await start(t)

const throughAll = (clients, ask) => Promise.all(clients.map(ask))
const statuses = async (clients, path) =>
  (await throughAll(clients, (client) => client.get(path))).map(({ status }) => status)

for (const backend of ['disk', 's3', 'memory']) {
  t.test(`on ${backend}`, async (t) => {
    const { server, clients } = await start(t, { storage: { backend, s3: s3.settings } })
    const rounds = backend === 'disk' ? 24 : 4

    t.test(
      'a write, an overwrite and a delete are seen at once through every worker',
      async (t) => {
        const stale = []
        for (let round = 0; round < rounds; round++) {
          const by = (step) => clients[(round + step) % WORKERS]
          for (const step of [0, 1]) {
            const value = text([10, 20 * KIB, 100 * KIB, MIB][(round + step) % 4])
            await by(step).put('/kv/key', value)
            const copies = await throughAll(clients, (client) => client.get('/kv/key'))
            if (!copies.every(({ body }) => body.equals(value))) stale.push([round, step])
          }
          await by(2).delete('/kv/key')
          if ((await statuses(clients, '/kv/key')).some((status) => status !== 404))
            stale.push(round)
        }
        t.same(stale, [])
      },
    )

    t.test('a result that every worker remembers is a miss once its blob is gone', async (t) => {
      const seen = new Set()
      for (let round = 0; round < rounds; round++) {
        const blob = await clients[round % WORKERS].upload(text(100))
        const path = `/ac/${sha256(`action ${round}`)}`
        await clients[0].put(path, actionResult({ files: { out: blob } }))
        const before = [await statuses(clients, path), await statuses(clients, path)]
        await clients[(round + 1) % WORKERS].delete(`/cas/${blob.hash}`)
        seen.add(`${before} then ${await statuses(clients, path)}`)
      }
      t.same([...seen], ['200,200,200,200,200,200 then 404,404,404'])
    })

    t.test('a purge through any worker is seen through all', async (t) => {
      for (const client of clients) {
        await client.put('/old/kv/key', text(100))
        t.same(await statuses(clients, '/old/kv/key'), [200, 200, 200])
        t.match(await purge(client.as(ADMIN.token), { namespace: 'old' }), { deleted: 1 })
        t.same(await statuses(clients, '/old/kv/key'), [404, 404, 404])
      }
    })

    t.test('of concurrent first writes one wins', async (t) => {
      const seen = new Set()
      for (let round = 0; round < rounds; round++) {
        const path = `/v1/cache/${round}1234`
        const puts = await throughAll(clients, (client, n) => client.put(path, `by ${n}`))
        const winners = puts.flatMap(({ status }, n) => (status === 409 ? [] : `by ${n}`))
        const copies = await throughAll(clients, (client) => client.get(path))
        seen.add(winners.length === 1 && copies.every(({ text }) => text === winners[0]))
      }
      t.same([...seen], [true])
    })

    t.test('of concurrent results that replace an incomplete one, one wins', async (t) => {
      const blobs = await throughAll(clients, (client) => client.upload(text(50)))
      const before = await server.metric('ac_conflicts_total')
      for (let round = 0; round < rounds; round++) {
        const path = `/ac/${sha256(`incomplete ${round}`)}`
        const gone = { hash: sha256('gone'), sizeBytes: 4 }
        await clients[0].put(path, actionResult({ files: { out: gone } }))
        await throughAll(clients, (one, n) =>
          one.put(path, actionResult({ files: { out: blobs[n] } })),
        )
      }
      t.equal((await server.metric('ac_conflicts_total')) - before, (WORKERS - 1) * rounds)
    })
  })
}

t.test('over gRPC too, every worker sees a write and a delete at once', async (t) => {
  const { server, clients } = common
  const grpcs = await grpcClientPerWorker(t, server, WORKERS, { token: 'ci' })
  const seen = new Set()
  for (let round = 0; round < 12; round++) {
    const [bytes, by] = [text([100, MIB][round % 2]), grpcs[round % WORKERS]]
    const [out, action] = [digestOf(bytes), digest(digestOf(text(50)))]
    const ask = () => throughAll(grpcs, (grpc) => codeOf(grpc.call('GetActionResult', [2, action])))
    const before = await ask()
    await by.write(writeRequests(`uploads/u/blobs/${out.hash}/${out.sizeBytes}`, bytes))
    await by.call('UpdateActionResult', [2, action], [3, actionResult({ files: { out } })])
    const written = await ask()
    await clients[(round + 1) % WORKERS].delete(`/cas/${out.hash}`)
    seen.add([before, written, await ask()].map((codes) => [...new Set(codes)]).join(' then '))
  }
  t.same([...seen], ['NOT_FOUND then OK then NOT_FOUND'])
})

t.test('the metrics, the status and the dashboard give the totals', async (t) => {
  const { clients } = await start(t)
  const blobs = await throughAll(clients, (client) => client.upload(text(1000)))
  await clients[0].put('/kv/key', 'value')
  await throughAll(clients, (client) => client.get(`/cas/${blobs[0].hash}`))
  await throughAll(clients, (client) => client.get('/kv/key'))
  for (const client of clients) {
    t.equal(await client.metric('workers'), WORKERS)
    t.equal(await client.metric('hits_total', { kind: 'cas' }), WORKERS)
    t.equal(await client.metric('received_bytes_total', { kind: 'cas' }), WORKERS * 1000)
    t.equal(await client.metric('request_duration_seconds_count'), 3 * WORKERS + 1)
    t.equal(await client.metric('entries'), WORKERS + 1)
    t.equal(await client.metric('max_bytes'), 256 * MIB)
    t.equal(JSON.parse((await client.get('/status')).text).NumFiles, WORKERS + 1)
    t.match(await overviewOf(client), { totals: { hits: WORKERS }, fill: { entries: WORKERS + 1 } })
  }
})

t.test('a rate limit holds for all workers together', async (t) => {
  const { clients } = common
  const report = { type: 'verify-failure', action: sha256('action'), outputs: ['out'] }
  const acceptedByMinute = new Map()
  for (let n = 0; n < 150; n++) {
    const minute = () => Math.floor(Date.now() / 60_000)
    const began = minute()
    const { status } = await postJson(clients[n % WORKERS], '/v1/reports', report)
    if (status !== 200 || minute() !== began) continue
    acceptedByMinute.set(began, (acceptedByMinute.get(began) ?? 0) + 1)
  }
  t.equal(Math.max(...acceptedByMinute.values()), 60)
})

t.test('max_transfers holds for all together, and any one worker can use all of it', async (t) => {
  const { server, clients } = await start(t, { server: { max_transfers: 4 } })
  const head = { authorization: 'Bearer ci', 'content-length': 2 }
  for (const workersUsed of [WORKERS, 1]) {
    const open = []
    while (open.length < 4) {
      open.push(await openRequest(server.url, 'PUT', `/kv/${open.length}`, head))
      // These take the other workers' turns.
      await clientPerWorker(t, server, WORKERS - workersUsed)
    }
    await eventually('all are open', async () => (await clients[0].metric('open_transfers')) === 4)
    for (const client of clients) {
      t.match(await client.put('/kv/more', ''), { status: 503, text: /max_transfers/ })
    }
    for (const socket of open) socket.write('ok')
    await eventually('all are stored', () => open.every(({ received }) => / 200 /.test(received)))
    for (const client of clients) t.equal((await client.put('/kv/more', '')).status, 200)
  }
})

t.test('an interrupted write goes on through any other worker', async (t) => {
  const { server, clients } = common
  const grpcs = await grpcClientPerWorker(t, server, WORKERS, { token: 'ci' })
  for (let first = 0; first < WORKERS; first++) {
    const bytes = text(5 * MIB)
    const [a, b, c] = [0, 1, 2].map((n) =>
      uploadOf(grpcs[(first + n) % WORKERS], bytes, { zstd: n === 1 }),
    )
    await a.breakOff(0, MIB + 7)
    t.same(await c.status(), { committed: MIB + 7, isComplete: false })
    await b.breakOff(MIB + 7, 2 * MIB)
    await t.rejects(c.finish(3 * MIB), { code: 3, details: `write_offset must be ${2 * MIB}` })
    const stale = await b.send(2 * MIB, 3 * MIB)
    t.equal(await c.finish(3 * MIB - 999), bytes.length)
    t.equal(await stale.code, 'CANCELLED')
    t.ok((await clients[first].get(`/cas/${sha256(bytes)}`)).body.equals(bytes))

    const other = text(4 * MIB)
    const [here, there] = [0, 1].map((n) => uploadOf(grpcs[(first + n) % WORKERS], other))
    await here.breakOff(0, MIB)
    await t.rejects(there.finish(MIB, bytes), { code: 3, details: /digest mismatch/ })
    await t.rejects(there.finish(MIB), { code: 14, details: /write_offset must be 0/ })
    await here.breakOff(0, MIB)
    t.equal(await there.finish(0), other.length)
  }
  await eventually('nothing is held', async () => (await server.metric('open_transfers')) === 0)
})

t.test("a paused upload gives way to another worker's before any entry does", async (t) => {
  const { server, clients } = await start(t, { storage: { max_size: '32MiB' } })
  const [grpc] = await grpcClientPerWorker(t, server, 1, { token: 'ci' })
  const blobs = await throughAll(clients, (client, n) => client.upload(seeded(n, 2 * MIB)))
  await uploadOf(grpc, seeded('paused', 22 * MIB)).breakOff(0, 20 * MIB)
  // Its worker tells of the pause before it tells of the call's end, and by the same way.
  const cancelled = () => clients[1].metric('requests_total', { code: 'CANCELLED' }).catch(() => 0)
  await eventually('the call has ended', cancelled)
  await clients[1].upload(seeded('running', 10 * MIB))
  for (const { hash } of blobs) t.equal((await clients[2].head(`/cas/${hash}`)).status, 200)
})
