import t from 'tap'
import {
  actionOf,
  buildAt,
  buildOnce,
  cacheCalls,
  EVENTS,
  executionLog,
  openEvents,
  publish,
  startRecording,
} from '../../support/build-events.js'
import { eventually, inLanes, MIB } from '../../support/data.js'
import { freePort } from '../../support/http.js'
import { joined, message } from '../../support/protobuf.js'

const { started, options, progress, finished } = EVENTS

t.test(
  'with the database down, a build is served and acknowledged, and its drops are counted',
  async (t) => {
    const database = { url: `postgres://cache@127.0.0.1:${await freePort()}/cache` }
    const server = await startRecording(t, { database })
    const [action, dev] = [actionOf('//:a'), server.grpc('dev')]
    await cacheCalls(server.grpc('ci'), 'writes').store(action)
    const calls = cacheCalls(dev, 'reads')
    t.ok(await calls.lookUp(action))
    const log = await executionLog(action, 'input')
    t.equal(await calls.uploadFile(log), log.length)
    t.equal(await publish(dev, 'reads', [started(), finished()]), 'OK')
    for (const what of ['traffic', 'events', 'log'])
      await eventually(what, () =>
        server.metric('build_reports_dropped_total', { what }).catch(() => 0),
      )
  },
)

t.test('the traffic of several workers makes one build, whichever is asked', async (t) => {
  const server = await startRecording(t, { storage: {}, server: { workers: 2 } })
  const actions = Array.from({ length: 200 }, (_, n) => actionOf(`//:${n}`))
  const lines = (id) => [0, 1, 2, 3].map(() => cacheCalls(server.grpc('ci'), id))
  const [writers, readers] = [lines('writes'), lines('reads')]
  await inLanes(8, 200, async (n) => {
    await writers[n % 4].lookUp(actions[n])
    await writers[(n + 1) % 4].store(actions[n])
  })
  t.has(await buildAt(server, 'writes'), {
    misses: 200,
    rootCauses: [{ cause: { kind: 'new' }, misses: 200 }],
  })
  for (let round = 0; round < 4; round++) {
    await inLanes(8, 50, (n) => readers[n % 4].lookUp(actions[50 * round + n]))
    t.has(await buildAt(server, 'reads'), { hits: 50 * (round + 1), savedMs: 75_000 * (round + 1) })
  }
})

t.test('idle streams hold little memory, however large their events were', async (t) => {
  const server = await startRecording(t, { server: { workers: 1 } })
  const grpc = server.grpc('dev')
  const streams = []
  await inLanes(8, 300, async (n) => {
    streams[n] = openEvents(grpc, `idle-${n}`)
    await streams[n].send(
      started(),
      options(...Array(200).fill('--flag')),
      progress('x'.repeat(MIB)),
    )
  })
  const usedBytes = await server.metric('request_memory_bytes')
  t.ok(usedBytes < 8 * MIB, `${usedBytes} bytes`)
  t.same(new Set(await Promise.all(streams.map((one) => one.end()))), new Set(['OK']))
})

t.test(
  'absurd events are dropped, and only a message over the limit ends its stream',
  async (t) => {
    const server = await startRecording(t)
    const events = openEvents(server.grpc('dev'), 'absurd')
    const emptyWords = Buffer.alloc(8 * MIB, '\n\0')
    const children = joined(Array.from({ length: 100_000 }, (_, n) => [2, `//package:target-${n}`]))
    await events.send(
      message([12, emptyWords]),
      Buffer.concat([children, EVENTS.patterns('//...')]),
    )
    await events.send(
      ...Array.from({ length: 5000 }, (_, n) => started({ user: `user-${n}` })),
      finished(),
    )
    t.equal(await server.metric('build_capture_dropped_total', { what: 'events' }), 1)
    events.stream.write(Buffer.alloc(64 * MIB + 1))
    t.equal(await events.ended, 'RESOURCE_EXHAUSTED')
    const build = await buildOnce(server, 'absurd', ({ outcome }) => outcome === 'succeeded')
    t.has(build, { user: 'user-4999', command: 'build //...' })
  },
)

t.test(
  "one credential's flood of builds is dropped, and another's build is recorded",
  async (t) => {
    const server = await startRecording(t, { server: { workers: 1 } })
    const [dev, action] = [server.grpc('dev'), actionOf('//:a')]
    const drops = () =>
      server.metric('build_capture_dropped_total', { reason: 'too-frequent' }).catch(() => 0)
    for (let round = 0; round < 30 && (await drops()) === 0; round++)
      await inLanes(32, 2000, (n) => cacheCalls(dev, `flood-${round}-${n}`).lookUp(action))
    t.ok(await drops())
    await cacheCalls(server.grpc('ci'), 'other').lookUp(action)
    await buildOnce(server, 'other', ({ misses }) => misses === 1)
  },
)
