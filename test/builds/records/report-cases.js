import { BuildIntake } from '../../../dist/builds/build-service.js'
import { Metrics } from '../../../dist/telemetry/metrics.js'
import { startHost } from '../../support/database-host.js'
import { LogWriter } from '../../support/execution-log.js'
import {
  ANYONE,
  actionOf,
  DAY_MS,
  DEV,
  PAGE,
  ran,
  senderOf,
  startRecords,
  trafficOf,
} from '../../support/records.js'

const hit = (key, more) =>
  actionOf(key, { lookup: 'hit', ranMs: 1000, downloadedBytes: 10, ...more })

export function reportCases(test) {
  test('reports add up, and repeated misses and events count once', async (t, open) => {
    const { records, report, details } = startRecords(t, open)
    await report('one', [hit('a'), actionOf('b', { target: '//lib', uploadedBytes: 50 })])
    const figures = [
      {
        target: '//app',
        mnemonic: 'Genrule',
        hits: 2,
        misses: 0,
        savedMs: 7,
        downloadedBytes: 1,
        uploadedBytes: 0,
      },
    ]
    await report('one', [hit('c'), actionOf('b', { target: '//lib' })], { figures })
    const start = { outcome: 'running', user: 'ann', startedMs: 1000 }
    for (const facts of [start, { outcome: 'failed', endedMs: 2000 }, start])
      await records.addFacts(senderOf('one'), facts)
    t.has(await details('one'), {
      ...{ hits: 3, misses: 1, savedMs: 1007, downloadedBytes: 11, uploadedBytes: 50 },
      ...{ outcome: 'failed', user: 'ann', tool: 'bazel', startedMs: 1000, endedMs: 2000 },
      largestTransfers: [{ target: '//lib' }, { target: '//app', hits: 3 }],
    })
    await report('two', [actionOf('d'), actionOf('e'), hit('b', { target: '//lib' })])
    t.same((await records.compare(ANYONE, 'one', 'two')).targets, [
      { target: '//app', mnemonic: 'Genrule', hits: [3, 0], misses: [0, 2] },
      { target: '//lib', mnemonic: 'Genrule', hits: [0, 1], misses: [1, 0] },
    ])
    const first = await records.misses(ANYONE, 'two', { limit: 1, target: '//app' })
    const second = await records.misses(ANYONE, 'two', { limit: 1, cursor: first.next })
    t.not(first.misses[0].action, second.misses[0].action)
    t.equal(second.next, null)
  })

  test('a question passes through the intake to the thread', async (t, open, kind) => {
    const place = kind === 'sqlite' ? { file: open.place } : { url: open.place }
    const { builds } = startHost(t, { ...place, maxBytes: 2 ** 26 })
    const service = new BuildIntake(new Metrics()).serviceOver(builds, async () => {})
    await service.addTraffic(
      'ci',
      trafficOf('one', [actionOf('a', { causes: [{ kind: 'tools' }] })]),
    )
    t.has(await service.details(ANYONE, 'one'), { rootCauses: [{ cause: { kind: 'tools' } }] })
  })

  test('odd numbers and texts are brought within bounds', async (t, open) => {
    const { records, report, details } = startRecords(t, open)
    const long = Array.from({ length: 5000 }, (_, at) => String.fromCharCode(0x4e00 + at)).join('')
    const fate = await report('odd', [
      hit('a', { target: 'x\0', ranMs: 1.5, downloadedBytes: 1e30 }),
      hit('b', { target: 'x\ud800', ranMs: -5, atMs: 1e20 }),
      actionOf('c', { target: long, mnemonic: long, ranMs: 1e300, atMs: 0.5 }),
    ])
    t.equal(fate, 'recorded')
    await records.addFacts(senderOf('odd'), { startedMs: 1e22, endedMs: 5.5, user: long })
    t.has(await details('odd'), {
      hits: 2,
      misses: 1,
      savedMs: 2,
      endedMs: 6,
      user: long.slice(0, 300),
    })
    t.ok((await details('odd')).startedMs <= Date.now())
  })

  test("only a build's credential and its namespace's writers add to it", async (t, open) => {
    const { records, report, details } = startRecords(t, open)
    await report('mine', [hit('a')], DEV)
    const strangers = [{ ...DEV, credential: 'eve' }, { namespace: 'other' }]
    for (const stranger of strangers) {
      t.equal(await report('mine', [hit('b')], stranger), 'foreign')
      t.equal(await records.addFacts(senderOf('mine', stranger), { user: 'eve' }), 'foreign')
      t.equal(
        await records.addLog(senderOf('mine', stranger), await new LogWriter().finish()),
        'foreign',
      )
    }
    t.equal(await report('mine', [hit('b')], { ...DEV, namespace: 'other' }), 'foreign')
    t.equal(await report('mine', [hit('c')]), 'recorded')
    await records.addFacts(senderOf('mine'), { branch: 'main' })
    t.equal(await records.addFacts(senderOf('mine', DEV), { branch: 'lie' }), 'foreign')
    t.equal(
      await records.addFacts(senderOf('mine', { namespace: 'main' }), { host: 'h' }),
      'recorded',
    )
    t.has(await details('mine'), {
      hits: 2,
      user: 'dev',
      namespace: 'main',
      branch: 'main',
      log: null,
    })
  })

  test('lists are filtered, paged, and show only what the viewer may read', async (t, open) => {
    const { records, report, details } = startRecords(t, open)
    const builds = [
      ['a', 'main', { user: 'Émile', branch: '100%', commit: 'ABC123' }],
      ['b', 'pr/1', { user: 'bob', branch: 'topic' }],
      ['c', 'secret', { user: 'bob', branch: 'hidden' }],
      ['d', null, { user: 'dan' }],
    ]
    for (const [at, [id, namespace, facts]] of builds.entries())
      await records.addFacts(senderOf(id, { namespace }), {
        ...facts,
        startedMs: Date.now() - DAY_MS + at,
      })
    await report('b', [hit('x'), actionOf('y')], { namespace: 'pr/1' })
    const viewer = { name: 'dev', readable: ['main', 'pr/*'] }
    const idsFor = async (who, asked) =>
      (await records.list(who, { ...PAGE, ...asked })).builds.map(({ id }) => id).join('')
    t.equal(await idsFor(ANYONE), 'dcba')
    t.equal(await idsFor(viewer), 'ba')
    t.equal(await idsFor({ name: 'ci', readable: ['none'] }), 'd')
    t.equal(await idsFor({ name: undefined, readable: [] }), '')
    const filters = [
      [{ user: 'bob' }, 'b'],
      [{ commit: 'aBc' }, 'a'],
      [{ search: 'ÉMI' }, 'a'],
      [{ search: '%' }, 'a'],
      [{ search: '_' }, ''],
      [{ namespace: 'secret' }, ''],
      [{ untilMs: 5 }, ''],
    ]
    for (const [asked, ids] of filters)
      t.equal(await idsFor(viewer, asked), ids, JSON.stringify(asked))
    const { next } = await records.list(ANYONE, { limit: 3 })
    t.equal(await idsFor(ANYONE, { cursor: next }), 'a')
    for (const id of ['c', 'd', 'none']) await t.rejects(details(id, viewer), { code: 'not-found' })
    await t.rejects(records.compare(viewer, 'a', 'c'), { code: 'not-found' })
    const { series } = await records.trend(viewer, { by: 'branch' })
    t.same(
      series.map(({ name }) => name),
      ['topic', '100%'],
    )
    t.has(series[0].points, [{ builds: 1, hits: 1, misses: 1 }])
  })

  test('a build whose report failed halfway says that it is partial', async (t, open) => {
    const { records, opener } = startRecords(t, open)
    const database = await opener.use(async (one) => one)
    const metrics = new Metrics()
    const intake = new BuildIntake(metrics)
    const service = intake.serviceOver(records, async () => {})
    const { insert } = database
    database.insert = (table, ...rest) =>
      table === 'targets'
        ? Promise.reject(new Error('full'))
        : insert.call(database, table, ...rest)
    await service.addTraffic('ci', trafficOf('cut', [ran('a')]))
    await intake.idle()
    database.insert = insert
    t.has(await service.details(ANYONE, 'cut'), { isPartial: true })
    t.match(await metrics.registry.metrics(), 'dropped_total{what="traffic",reason="failed"} 1')
  })
}
