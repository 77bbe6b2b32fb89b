import { randomBytes } from 'node:crypto'
import t from 'tap'
import { eventually, sha256, tempDir, text, writeFiles } from '../support/data.js'
import { grpcClient } from '../support/grpc.js'
import { actionResult, digest, message } from '../support/protobuf.js'
import { startS3 } from '../support/s3.js'
import { runCli, startServer } from '../support/servers.js'
import { startPair, whenSent } from '../support/upstream.js'
import { clientPerWorker } from '../support/workers.js'

const MINUTE_MS = 60_000
const newPath = () => `/ac/${sha256(randomBytes(8))}`
const time = (ms) => message([1, Math.trunc(ms / 1000)], [2, Math.round((ms % 1000) * 1e6)])

/** Execution metadata, in each of the ways in which a client states a duration. */
const lasting = (ms) => message([12, time(ms)])
const executed = (startMs, endMs) => message([7, time(startMs)], [8, time(endMs)])
const worked = (startMs, endMs) => message([3, time(startMs)], [4, time(endMs)])

/** A result with an output of its own. */
async function newResult(server, metadata, exitCode) {
  const files = { out: await server.upload(text(20)) }
  return Buffer.concat([actionResult({ files, exitCode }), message([9, metadata])])
}

/** Runs a step with the clock of this process, and so of its servers, moved on. */
async function later(ms, step) {
  const { now } = Date
  Date.now = () => now() + ms
  try {
    return await step()
  } finally {
    Date.now = now
  }
}

/** For other processes, whose clocks cannot be moved: waits until an action of 1 ms is a rebuild. */
function tick() {
  const startMs = Date.now()
  return eventually('the clock has moved', () => Date.now() > startMs + 2)
}

const serves = async (server, path, value) =>
  (await server.get(path)).body.equals(Buffer.from(value))

/** Whether `second` is served, after it has arrived `afterMs` later than `first`. */
async function replaces(server, first, second, afterMs) {
  const path = newPath()
  await server.put(path, first)
  for (let n = 0; n < 3; n++) await server.get(path) // The hit is now remembered.
  await later(afterMs, () => server.put(path, second))
  return serves(server, path, second)
}

t.test('under keep-first', async (t) => {
  const server = await startServer(t, {
    server: { workers: 1 },
    grpc: { listen: '127.0.0.1:0' },
    storage: { backend: 'memory' },
  })
  const isRebuild = async (metadata, afterMs) =>
    replaces(server, await newResult(server), await newResult(server, metadata), afterMs)

  t.test('a rebuild replaces the first result, a race does not, and both conflict', async (t) => {
    t.ok(await isRebuild(lasting(MINUTE_MS), 2 * MINUTE_MS))
    t.notOk(await isRebuild(lasting(3 * MINUTE_MS), 2 * MINUTE_MS))
    t.notOk(await isRebuild(lasting(120 * MINUTE_MS), 60 * MINUTE_MS))
    t.equal(await server.metric('ac_conflicts_total'), 3)
  })

  t.test("the client's clock does not matter", async (t) => {
    for (const span of [executed, worked]) {
      for (const startMs of [1e12, Date.now() + 1e10]) {
        t.ok(await isRebuild(span(startMs, startMs + MINUTE_MS), 2 * MINUTE_MS))
        t.notOk(await isRebuild(span(startMs, startMs + 3 * MINUTE_MS), 2 * MINUTE_MS))
      }
    }
  })

  t.test(
    'without a duration that can be true, a result is a rebuild after ten minutes',
    async (t) => {
      for (const [name, metadata] of Object.entries({
        none: undefined,
        zero: lasting(0),
        negative: lasting(-3_600_000),
        backwards: executed(2e12, 1e12),
        'since 1970': worked(0, Date.now()),
        'only an end': message([8, time(Date.now())]),
      })) {
        const outcomes = [await isRebuild(metadata, 9 * MINUTE_MS)]
        outcomes.push(await isRebuild(metadata, 11 * MINUTE_MS))
        t.same(outcomes, [false, true], name)
      }
      t.notOk(await replaces(server, 'one', 'two', 9 * MINUTE_MS))
      t.ok(await replaces(server, 'one', 'two', 11 * MINUTE_MS))
      const mended = Buffer.concat([lasting(0), executed(1e12, 1e12 + 1000)])
      t.ok(await isRebuild(mended, MINUTE_MS), 'another of its times may say')
    },
  )

  t.test('neither a failure nor an opaque value replaces a success', async (t) => {
    for (const second of [await newResult(server, lasting(1), 1), 'opaque']) {
      t.notOk(await replaces(server, await newResult(server), second, 60 * MINUTE_MS))
    }
  })

  t.test('a JSON result, as aria-run sends it, is judged alike', async (t) => {
    const json = async (virtualExecutionDuration) =>
      JSON.stringify({
        outputFiles: [{ path: 'out', digest: await server.upload(text(20)) }],
        executionMetadata: { virtualExecutionDuration },
      })
    t.ok(await replaces(server, await json('1s'), await json('1.500s'), MINUTE_MS))
    t.notOk(await replaces(server, await json('1s'), await json('90s'), MINUTE_MS))
  })

  t.test('over gRPC, a rebuild is answered with itself, and a race with the first', async (t) => {
    const grpc = grpcClient(t, server.grpcUrl)
    const action = digest({ hash: sha256('action'), sizeBytes: 6 })
    const update = (result) => grpc.call('UpdateActionResult', [2, action], [3, result])
    await update(await newResult(server))
    const rebuilt = await newResult(server, lasting(1000))
    t.same(await later(MINUTE_MS, () => update(rebuilt)), rebuilt)
    const racing = await newResult(server, lasting(2 * MINUTE_MS))
    t.same(await later(2 * MINUTE_MS, () => update(racing)), rebuilt)
  })

  t.test('a result that a wrong clock has dated far ahead can be repaired', async (t) => {
    for (const [leadMs, isRepaired] of [
      [MINUTE_MS, false],
      [1e10, true],
    ]) {
      const [path, first] = [newPath(), await newResult(server)]
      const second = await newResult(server, lasting(1000))
      await later(leadMs, () => server.put(path, first))
      await server.put(path, second)
      t.equal(await serves(server, path, second), isRepaired)
    }
  })
})

t.test('under reject, a rebuild is refused', async (t) => {
  const server = await startServer(t, { storage: { ac_conflict: 'reject' } })
  const [path, first] = [newPath(), await newResult(server)]
  await server.put(path, first)
  await tick()
  t.equal((await server.put(path, await newResult(server, lasting(1)))).status, 409)
  t.ok(await serves(server, path, first))
})

/** Stores a result through one client, and rebuilds it through the next. All must then serve that. */
async function checkRepair(t, clients) {
  const [path, [one, other]] = [newPath(), clients]
  await one.put(path, await newResult(one))
  for (let n = 0; n < 3; n++) for (const client of clients) await client.get(path)
  await tick()
  const rebuilt = await newResult(other, lasting(1))
  await other.put(path, rebuilt)
  await one.put(path, await newResult(one, lasting(60 * MINUTE_MS)))
  for (const client of clients) t.ok(await serves(client, path, rebuilt))
}

t.test('every worker serves a rebuild at once', async (t) => {
  const server = await startServer(t, { server: { workers: 2 } })
  await checkRepair(t, await clientPerWorker(t, server, 2))
})

t.test('every replica serves a rebuild at once', async (t) => {
  const storage = { backend: 's3', s3: (await startS3(t)).settings }
  await checkRepair(t, [await startServer(t, { storage }), await startServer(t, { storage })])
})

t.test('a rebuild repairs the upstream too', async (t) => {
  const { origin, edge } = await startPair(t, { upstream: { write: true } })
  const path = newPath()
  await origin.put(path, await newResult(origin))
  await edge.get(path)
  await tick()
  const rebuilt = await newResult(edge, lasting(1))
  await edge.put(path, rebuilt)
  await whenSent(edge)
  t.ok(await serves(origin, path, rebuilt))
})

t.test('an import of an older result undoes no repair', async (t) => {
  const server = await startServer(t)
  const [hash, old] = [sha256('action'), await newResult(server, lasting(1))]
  const source = writeFiles(tempDir(), { [`ac.v2/${hash.slice(0, 2)}/${hash}-123456`]: old })
  await tick()
  const repaired = await newResult(server)
  await server.put(`/ac/${hash}`, repaired)
  await server.close()
  t.match((await runCli(['import', source, '--dir', server.dir])).stdout, /Imported: 1\./)
  t.ok(
    await serves(await startServer(t, { storage: { dir: server.dir } }), `/ac/${hash}`, repaired),
  )
})
