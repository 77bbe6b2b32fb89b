import fs from 'node:fs'
import { mock } from 'node:test'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { SILENCE_MS } from '../../dist/builds/records/build-rows.js'
import { FollowedBuild } from '../../dist/protocols/builds/followed-build.js'
import {
  buildAt,
  buildOnce,
  EVENTS,
  openEvents,
  publish,
  startRecording,
} from '../support/build-events.js'
import { filesIn, MIB } from '../support/data.js'
import { codeOf } from '../support/grpc.js'
import { message, valueAt } from '../support/protobuf.js'

const { started, environment, options, patterns, status, metadata, progress, finished } = EVENTS
const GRPC_CACHE = '--remote_cache=grpcs://cache.example.com'

const server = await startRecording(t, { storage: {} })
const dev = server.grpc('dev')

t.test('events give a build its facts, and each is acknowledged', async (t) => {
  t.equal(await codeOf(dev.call('PublishLifecycleEvent', [1, 1], [2, message([2, 1])])), 'OK')
  const events = openEvents(dev, 'whole')
  await events.send(started({ atMs: 1e12 }), options(GRPC_CACHE), patterns('//a/...', '-//a:b'))
  t.has(await buildAt(server, 'whole'), { outcome: 'running', endedMs: null })
  await events.send(progress('x'.repeat(20 * MIB)), finished(0, 1e12 + 500), progress(''))
  t.equal(await events.end(), 'OK')
  t.same(
    events.answers,
    [1, 2, 3, 4, 5, 6].map((n) => message([1, events.streamId], [2, n])),
  )
  t.has(await buildAt(server, 'whole'), {
    ...{ namespace: '', credential: 'dev', tool: 'bazel 9.0.0', user: 'ada', host: 'laptop' },
    ...{
      command: 'build //a/... -//a:b',
      outcome: 'succeeded',
      startedMs: 1e12,
      endedMs: 1e12 + 500,
    },
  })
})

t.test('metadata comes before the status, and that before variables', async (t) => {
  const variables = environment({ GITHUB_HEAD_REF: '', GITHUB_REF_NAME: 'main', GITHUB_SHA: 'aaa' })
  const stated = [
    metadata({ BRANCH_NAME: 'said' }),
    status({ GIT_BRANCH: 'x', STABLE_GIT_COMMIT: 'bbb' }),
  ]
  await publish(dev, 'variables', [variables])
  await publish(dev, 'stated', [...stated, variables])
  t.has(await buildAt(server, 'variables'), { branch: 'main', commit: 'aaa' })
  t.has(await buildAt(server, 'stated'), { branch: 'said', commit: 'bbb' })
})

t.test('nothing but the chosen fields reaches the database', async (t) => {
  const header = '--remote_header=Authorization=Bearer s3cret'
  await publish(dev, 'secrets', [
    started({ options: header, user: 'a-chosen-field' }),
    environment({ TOKEN: 's3cret', GIT_BRANCH: 'https://ada:s3cret@example.com/main' }),
    options(header, '--remote_cache=https://ada:s3cret@example.com/team?key=s3cret'),
    status({ STABLE_KEY: 's3cret' }),
    metadata({ REPO_URL: 's3cret', COMMIT_SHA: 'ada:s3cret@example.com' }),
    progress('s3cret'),
    finished(),
  ])
  t.has(await buildAt(server, 'secrets'), { namespace: 'team', branch: '', commit: '' })
  const files = filesIn(server.dir).filter((file) => file.includes('database.sqlite'))
  const stored = Buffer.concat(files.map((file) => fs.readFileSync(file)))
  t.same([stored.includes('a-chosen-field'), stored.includes('s3cret')], [true, false])
})

t.test('a build is never seen in a namespace that is not its own', async (t) => {
  const events = openEvents(server.grpc('team'), 'limited')
  const seers = async () => {
    const seen = (token) => buildAt(server.as(token), 'limited')
    return [Boolean(await seen('team')), Boolean(await seen('guest'))]
  }
  await events.send(started())
  t.same(await seers(), [true, false])
  await events.send(
    options(GRPC_CACHE, '--remote_instance_name=other', '--remote_instance_name=team'),
  )
  t.same(await seers(), [true, false])
  t.has(await buildAt(server, 'limited'), { namespace: 'team' })
  await events.end()

  for (const [id, token, project, given, namespace] of [
    ['project', 'dev', 'a/b', [GRPC_CACHE], 'a/b'],
    ['http', 'dev', undefined, ['--remote_cache=http://host/c/', '--remote_instance_name=d'], 'c'],
    ['no-cache', 'dev', undefined, [], null],
    ['bad-name', 'dev', '..', [], null],
    ['foreign-project', 'team', 'other', [], null],
    ['foreign-default', 'team', undefined, [GRPC_CACHE], null],
  ]) {
    t.equal(
      await publish(server.grpc(token), id, [started(), options(...given)], { project }),
      'OK',
    )
    t.has(await buildAt(server, id), { namespace }, id)
  }
})

t.test('a broken stream leaves no build running, and repeats count once', async (t) => {
  const all = [started({ atMs: 1e12 }), options(GRPC_CACHE), progress(''), finished(1, 1e12 + 1)]
  const broken = openEvents(dev, 'resumed')
  await broken.send(...all.slice(0, 3))
  broken.stream.cancel()
  await buildOnce(server, 'resumed', ({ outcome }) => outcome === 'unknown')
  await publish(dev, 'resumed', all.slice(2), { from: 3 })
  const build = await buildAt(server, 'resumed')
  t.has(build, { outcome: 'failed', user: 'ada', namespace: '' })
  await publish(dev, 'resumed', all.slice(0, 2))
  t.same(await buildAt(server, 'resumed'), build)
})

t.test('an event that cannot be read is acknowledged, and counted', async (t) => {
  const bad = [Buffer.from([0x2a, 0xff]), message([5, Buffer.from([0x1a, 9])])]
  t.equal(await publish(dev, 'garbled', [...bad, started({ atMs: 9e15 }), finished()]), 'OK')
  t.equal(await publish(dev, 'no id', [started()]), 'OK')
  t.equal(
    await server.metric('build_capture_dropped_total', { what: 'events', reason: 'malformed' }),
    3,
  )
  const { outcome, startedMs } = await buildAt(server, 'garbled')
  t.ok(outcome === 'succeeded' && startedMs <= Date.now())
})

t.test('a stream without a credential, or one that is malformed, is refused', async (t) => {
  const stranger = server.grpc('wrong')
  t.equal(await openEvents(stranger, 'stranger').end(), 'UNAUTHENTICATED')
  t.equal(await codeOf(stranger.call('PublishLifecycleEvent')), 'UNAUTHENTICATED')
  for (const request of [Buffer.from([0x22, 0xff]), message([6, 'project'])]) {
    const { stream, ended } = openEvents(dev, 'malformed')
    stream.write(request)
    t.equal(await ended, 'INVALID_ARGUMENT')
  }
})

t.test('an idle stream outlives stall_timeout, and does not hold up a stop', async (t) => {
  const own = await startRecording(t, {
    server: { stall_timeout: '100ms', shutdown_timeout: '60s' },
  })
  const grpc = own.grpc('dev')
  const events = openEvents(grpc, 'idle')
  await events.send(started())
  t.equal(await openEvents(grpc, 'mute').ended, 'UNAVAILABLE', 'one that never began does not')
  await setTimeout(200)
  await events.send(progress(''))
  t.equal(valueAt(events.answers.at(-1), 2), 2)
  const startMs = performance.now()
  await own.close()
  t.equal(await events.ended, 'UNAVAILABLE')
  t.ok(performance.now() - startMs < 10_000)
})

t.test('a silent build is reported as running until its stream ends', async (t) => {
  mock.timers.enable({ apis: ['setInterval'] })
  t.teardown(() => mock.timers.reset())
  const outcomes = []
  const capture = { addFacts: (_, { outcome }) => outcomes.push(outcome) }
  const build = new FollowedBuild({ identity: { name: 'dev' } }, capture, '')
  await build.add({ orderedBuildEvent: { streamId: { invocationId: 'a' }, sequenceNumber: 1 } })
  mock.timers.tick(SILENCE_MS / 4)
  build.end()
  mock.timers.tick(SILENCE_MS)
  t.same(outcomes, ['running', 'running', 'unknown'])
})
