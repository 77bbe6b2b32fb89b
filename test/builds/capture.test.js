import fs from 'node:fs'
import t from 'tap'
import { overviewOf } from '../support/api.js'
import {
  actionOf,
  buildAt,
  buildOnce,
  cacheCalls,
  EVENTS,
  executionLog,
  METADATA_HEADER,
  publish,
  startRecording,
  zstd,
} from '../support/build-events.js'
import { eventually, MIB, seeded } from '../support/data.js'
import { codeOf, digestOf, writeRequests } from '../support/grpc.js'
import { digest, fieldsOf, message } from '../support/protobuf.js'

const server = await startRecording(t)
const [ci, dev] = [server.grpc('ci'), server.grpc('dev')]

const causesOf = async (id) =>
  (await buildAt(server, `${id}/misses`)).misses.flatMap(({ causes }) => causes)

async function missAndStore(calls, action) {
  await calls.lookUp(action)
  await calls.store(action)
}

t.test('a build has its hits, misses, bytes and time saved, by target', async (t) => {
  const [a, b] = [actionOf('//:a', { content: 'twelve bytes' }), actionOf('//:b')]
  await missAndStore(cacheCalls(ci, 'writes'), a)
  const uploadedBytes = Buffer.concat([...a.inputs, a.blob]).length
  t.has(await buildAt(server, 'writes'), {
    ...{ tool: 'bazel 9.0.0', namespace: '', hits: 0, misses: 1, uploadedBytes, isPartial: false },
    slowest: [{ target: '//:a', ranMs: 1500 }],
  })

  const reads = cacheCalls(dev, 'reads')
  t.same(
    [await reads.lookUp(a), await reads.lookUp(b), await reads.lookUp(b)],
    [true, false, false],
  )
  await reads.download(a)
  await reads.about(a).call('BatchReadBlobs', [2, digest(digestOf(a.blob))])
  t.has(await buildAt(server, 'reads'), { credential: 'dev', hits: 1, misses: 1, savedMs: 1500 })
  t.has((await buildAt(server, 'reads/targets')).targets, [
    { target: '//:a', mnemonic: 'Genrule', hits: 1, misses: 0, downloadedBytes: 24 },
    { target: '//:b', hits: 0, misses: 1 },
  ])
})

t.test("a writer's Command names the argument and the variable that have changed", async (t) => {
  const run = (id, level, value) =>
    missAndStore(
      cacheCalls(ci, id),
      actionOf('//:c', { args: ['cc', level], env: { MODE: value } }),
    )
  await run('before', '-O1', 'a')
  await buildAt(server, 'before')
  await run('after', '-O2', 'b')
  t.same(await causesOf('after'), [
    { kind: 'arguments', change: 'changed', argument: '-O2', was: '-O1' },
    { kind: 'environment', change: 'changed', variable: 'MODE' },
  ])
})

t.test('a result whose blob is gone is incomplete', async (t) => {
  const action = actionOf('//:incomplete')
  await server.put(`/ac/${action.key.hash}`, action.result)
  await cacheCalls(dev, 'incomplete').lookUp(action)
  t.same(await causesOf('incomplete'), [{ kind: 'incomplete' }])
})

t.test('a hit tells that a result was there, also if its writer named no build', async (t) => {
  const small = await startRecording(t, {
    storage: { backend: 'memory', max_size: '16MiB' },
    builds: { max_size: '4MiB' },
  })
  const action = actionOf('//:evicted')
  await small.put(`/cas/${digestOf(action.blob).hash}`, action.blob)
  await small.put(`/ac/${action.key.hash}`, action.result)
  t.ok(await cacheCalls(small.grpc('dev'), 'hit').lookUp(action))
  t.has(await buildAt(small, 'hit'), { hits: 1 })
  for (let n = 0; n < 40; n++) await small.upload(seeded(n, MIB / 2))
  t.notOk(await cacheCalls(small.grpc('dev'), 'miss').lookUp(action))
  t.has(await buildAt(small, 'miss'), { rootCauses: [{ cause: { kind: 'evicted' } }] })
})

t.test('a non-deterministic action is named by its target', async (t) => {
  const [one, other] = ['one', 'other'].map((content) => actionOf('//:varies', { content }))
  const [first, second] = [cacheCalls(ci, 'first'), cacheCalls(ci, 'second')]
  await second.lookUp(other)
  await first.store(one)
  await second.store(other)
  t.has(await buildAt(server, 'second'), { nondeterministic: [{ target: '//:varies' }] })
  t.has(await overviewOf(server), { conflicts: [{ target: '//:varies' }] })
})

t.test('bad metadata fails no call, and what is kept of it is short and visible', async (t) => {
  const action = actionOf(`//:\u001b[31m\u202e${'x'.repeat(5000)}`)
  const garbled = dev.with({ [METADATA_HEADER]: Buffer.from([0x1a, 0xff]) })
  t.equal(await codeOf(garbled.call('GetActionResult', [2, digest(action.key)])), 'NOT_FOUND')
  const before = await server.get('/api/v1/builds')
  for (const id of ['', 'two\nlines', 'i'.repeat(129)])
    t.notOk(await cacheCalls(dev, id).lookUp(action))
  t.equal((await server.get('/api/v1/builds')).text, before.text)
  await cacheCalls(dev, 'long').lookUp(action)
  const { misses } = await buildAt(server, 'long/misses')
  t.equal(misses[0].target, '//:\ufffd[31m\ufffd'.padEnd(300, 'x'))
})

t.test('a refused call makes no build', async (t) => {
  const calls = cacheCalls(server.grpc('team'), 'refused')
  t.equal(await codeOf(calls.lookUp(actionOf('//:a'))), 'PERMISSION_DENIED')
  t.equal(await buildAt(server, 'refused'), undefined)
})

t.test('an execution log names the changed file', async (t) => {
  /** Each input gives the action another key. */
  async function build(grpc, id, input, isCompressed) {
    const action = { ...actionOf('//:logged'), key: digestOf(Buffer.from(input)) }
    const calls = cacheCalls(grpc, id, 'logs')
    const log = await executionLog(action, input)
    const sent = isCompressed ? await zstd(log) : undefined
    await calls.lookUp(action)
    t.equal(await calls.uploadFile(log, sent), (sent ?? log).length)
    await publish(grpc, id, [EVENTS.finished(), EVENTS.logs(calls.uriOf(log))])
    await buildOnce(server, id, (one) => one.log === 'read' && one.isExplained)
    return (await server.head(`/logs/cas/${digestOf(log).hash}`)).status
  }
  t.equal(await build(ci, 'log-1', 'one'), 200)
  t.equal(await build(ci, 'log-2', 'two'), 200)
  t.equal(await build(dev, 'log-3', 'three'), 404)
  t.equal(await build(dev, 'log-4', 'four', true), 404)
  for (const id of ['log-2', 'log-3', 'log-4'])
    t.same(await causesOf(id), [{ kind: 'inputs', change: 'changed', file: 'in.txt' }])
})

t.test("a reader's files are acknowledged, and it gains no write", async (t) => {
  const calls = cacheCalls(dev, 'files')
  const { forEvents } = calls
  for (const file of [seeded(1, 5 * MIB), await zstd(seeded(2, 999)), Buffer.from('(')]) {
    const of = digestOf(file)
    const name = `uploads/u/blobs/${of.hash}/${of.sizeBytes}`
    t.equal(await calls.uploadFile(file), file.length)
    t.same(fieldsOf(await forEvents.call('QueryWriteStatus', [1, name])), {})
    for (const grpc of [forEvents, ci])
      t.equal(fieldsOf(await grpc.call('FindMissingBlobs', [2, digest(of)]))[2].length, 1)
  }
  t.equal(await buildAt(server, 'files'), undefined)

  const action = actionOf('//:forged')
  const blob = [2, message([1, digest(digestOf(action.blob))], [2, action.blob])]
  for (const refused of [
    () => calls.store(action),
    () => forEvents.call('BatchUpdateBlobs', blob),
    () => forEvents.call('UpdateActionResult', [2, digest(action.key)], [3, action.result]),
    () => cacheCalls(server.grpc('team'), 'files').uploadFile(action.blob),
  ])
    t.equal(await codeOf(refused()), 'PERMISSION_DENIED')
})

t.test('a log over the limit is refused at its first message, and its build says so', async (t) => {
  const name = `blobs/${'a'.repeat(64)}/${64 * MIB + 1}`
  const { stream, answer } = cacheCalls(dev, 'huge').forEvents.openWrite()
  stream.write(message([1, `uploads/u/${name}`]))
  await t.rejects(answer, /INVALID_ARGUMENT.*over the limit of 64 MiB/)
  await publish(dev, 'huge', [EVENTS.logs(`bytestream://host/${name}`)])
  t.match(await buildAt(server, 'huge'), { log: /over the limit of 64 MiB/ })
})

t.test('a log of another length than it declares is refused', async (t) => {
  const log = await executionLog(actionOf('//:a'), 'input')
  for (const bytes of [log.length - 1, log.length + 1]) {
    const requests = writeRequests(`uploads/u/blobs/${digestOf(log).hash}/${bytes}`, log)
    t.equal(await codeOf(cacheCalls(dev, 'length').forEvents.write(requests)), 'INVALID_ARGUMENT')
  }
})

t.test('traffic is recorded unasked, and at a stop', async (t) => {
  const first = await startRecording(t, { storage: {} })
  await cacheCalls(first.grpc('dev'), 'unasked').lookUp(actionOf('//:a'))
  await eventually('the database is there', () => fs.existsSync(`${first.dir}/database.sqlite`))
  await cacheCalls(first.grpc('dev'), 'last').lookUp(actionOf('//:a'))
  await first.close()
  const second = await startRecording(t, { storage: { dir: first.dir } })
  t.has(await buildAt(second, 'last'), { misses: 1 })
})

t.test(
  'a server that records nothing still takes events and logs, and names conflicts',
  async (t) => {
    const off = await startRecording(t, { builds: { retention: '0s' } })
    const log = await executionLog(actionOf('//:a'), 'input')
    t.equal(await cacheCalls(off.grpc('dev'), 'off').uploadFile(log), log.length)
    t.equal(await publish(off.grpc('dev'), 'off', [EVENTS.started(), EVENTS.finished()]), 'OK')
    for (const content of ['one', 'other'])
      await cacheCalls(off.grpc('ci'), 'off').store(actionOf('//:varies', { content }))
    t.has(await overviewOf(off), { conflicts: [{ target: '//:varies' }] })
    t.equal(await buildAt(off, 'off'), undefined)
  },
)
