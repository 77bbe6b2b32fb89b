import { nextMillisecond } from '../../support/clock.js'
import { sha256 } from '../../support/data.js'
import { LogWriter } from '../../support/execution-log.js'
import { message } from '../../support/protobuf.js'
import { actionOf, DEV, ran, senderOf, startRecords } from '../../support/records.js'

/** Sources make a library, which makes an app. It reports all as misses, and sends the log. */
export async function buildProject(
  { records, report },
  id,
  { source = 'v1', tool = 'v1', more = [], made = '', ...sender } = {},
) {
  const log = new LogWriter()
  const tools = log.set([log.file('bin/cc', tool)])
  const state = `${source} ${tool} ${more}`
  const actions = []
  const run = (target, files, sets) => {
    const output = log.file(`bazel-out/k8/bin/${target.slice(2)}`, state + made)
    const one = actionOf(target + state, { target, isStored: sender.mayWrite !== false })
    const inputs = log.set(files, [...sets, tools])
    log.spawn({
      ...one,
      args: ['cc', target],
      inputs,
      tools,
      outputs: [output],
      ranMs: 10 * actions.push(one),
    })
    return output
  }
  const sources = [log.file('in.txt', source), log.file('same.txt', '')]
  const library = run(
    '//lib',
    sources,
    more.map((name) => log.set([log.file(name, '')])),
  )
  run('//app', [], [log.set([run('//mid', [library], [])])])
  await report(id, actions, sender)
  await records.addLog(senderOf(id, sender), await log.finish())
  await nextMillisecond()
}

export function explainCases(test) {
  test("a writer's command names what has changed since the closest run", async (t, open) => {
    const { report, causes } = startRecords(t, open)
    const base = {
      args: ['cc', '-O1', 'fast'],
      env: [['MODE', 'fast']],
      platform: [['os', 'linux']],
    }
    const changes = [
      [{}, { kind: 'new' }],
      [
        { args: ['cc', '-O2', 'fast'] },
        { kind: 'arguments', change: 'changed', argument: '-O2', was: '-O1' },
      ],
      [{ env: [['MODE', 'slow']] }, { kind: 'environment', change: 'changed', variable: 'MODE' }],
      [{ platform: [] }, { kind: 'platform', change: 'removed', property: 'os' }],
      [{ inputRoot: 'other' }, { kind: 'inputs' }],
    ]
    for (const [at, [change, cause]] of changes.entries()) {
      await report(`build-${at}`, [ran(`key-${at}`, { ...base, ...change })])
      t.same(await causes(`build-${at}`), [[cause]], cause.kind)
    }
    await report('reader', [actionOf('unseen')], DEV)
    t.same(await causes('reader'), [[{ kind: 'unknown' }]])
  })

  test('the cache says what has become of a result that it knew', async (t, open) => {
    const { report, causes, cache } = startRecords(t, open)
    let count = 0
    const kindOf = async (key, sender, more) => {
      await report(`ask-${++count}`, [actionOf(key, more)], { ...DEV, ...sender })
      return (await causes(`ask-${count}`))[0][0].kind
    }
    await report('stored', [ran('a')])
    t.equal(await kindOf('a'), 'evicted')
    t.equal(await kindOf('a', {}, { lookup: 'incomplete' }), 'incomplete')
    t.equal(await kindOf('a', { namespace: 'pr/1' }), 'other-namespace')
    t.same(
      await causes(`ask-${count}`, { readable: ['pr/*'] }),
      [[{ kind: 'unknown' }]],
      'which a viewer may not know',
    )
    t.equal(await kindOf('a', { namespace: 'pr/2', readable: ['pr/2'] }), 'new')
    const withFallback = { namespace: 'pr/3', fallbacks: ['main'] }
    await report('hit', [actionOf('a', { lookup: 'hit' })], withFallback)
    cache.purged.add('main')
    t.equal(await kindOf('a'), 'purged')
    t.equal(await kindOf('a', withFallback), 'purged')
    t.equal(await kindOf('b'), 'unknown')
    t.equal(await kindOf('b'), 'never-stored')
  })

  test('reports that come out of order give the same causes', async (t, open) => {
    const { report, causes } = startRecords(t, open)
    const atMs = Date.now() - 1000
    const upload = (id, ms) => report(id, [ran('a', {}, { lookup: undefined, atMs: ms })])
    await upload('first', atMs + 10)
    await report('first', [actionOf('a', { atMs })])
    t.same(await causes('first'), [[{ kind: 'new' }]])
    await upload('second', atMs + 30)
    await report('second', [actionOf('a', { atMs: atMs + 20 })])
    t.same(await causes('second'), [[{ kind: 'evicted' }]])

    await report('quick', [ran('b', {}, { atMs, storedMs: atMs + 100 })])
    await report('beside', [actionOf('b', { atMs: atMs + 50 })])
    t.same(await causes('beside'), [[{ kind: 'never-stored' }]], 'it missed before the upload')
  })

  test('a log leads from all misses to one root cause', async (t, open) => {
    const started = startRecords(t, open)
    const { details, causes } = started
    await buildProject(started, 'base')
    const changes = [
      [{ source: 'v2' }, { kind: 'inputs', change: 'changed', file: 'in.txt' }],
      [
        { tool: 'v2', ...DEV },
        { kind: 'tools', change: 'changed', file: 'bin/cc' },
      ],
      [
        { more: ['new.h'], ...DEV },
        { kind: 'inputs', change: 'added', file: 'new.h' },
      ],
    ]
    for (const [at, [change, cause]] of changes.entries()) {
      await buildProject(started, `build-${at}`, change)
      t.has(
        await details(`build-${at}`),
        { log: 'read', isExplained: true, rootCauseCount: 1, rootCauses: [{ cause, misses: 3 }] },
        cause.file,
      )
    }
    t.has((await causes('build-0'))[0], [{ kind: 'dependency', target: '//mid' }])
    t.has((await details('build-0')).slowest[0], { target: '//app', ranMs: 30 })
  })

  test('a link leads to what has made its file, and a log that comes again is read once', async (t, open) => {
    const { records, report, causes, query } = startRecords(t, open)
    for (const version of ['v1', 'v2']) {
      const log = new LogWriter()
      log.spawn({
        action: sha256(`lib ${version}`),
        target: '//lib',
        outputs: [log.file('out/lib', version)],
      })
      const links = ['out/lib', 'in.h'].map((source) => {
        log.add(8, message([1, source], [2, `links/${source}`]))
        return log.file(`links/${source}`, version)
      })
      log.spawn({ ...actionOf(version), inputs: log.set(links) })
      await report(version, [actionOf(version)])
      for (const _ of [1, 2]) await records.addLog(senderOf(version), await log.finish())
      await nextMillisecond()
    }
    t.has(await causes('v2'), [
      [
        { kind: 'inputs', file: 'in.h' },
        { kind: 'dependency', target: '//lib' },
      ],
    ])
    t.same(await query('select distinct revision from builds'), [{ revision: 2 }])
  })

  test("what a reader says does not change a writer's build", async (t, open) => {
    const started = startRecords(t, open)
    const { details, report, records, causes } = started
    await buildProject(started, 'base')
    await buildProject(started, 'reader', { ...DEV, made: 'other' })
    t.equal((await details('reader')).nondeterministicCount, 3)
    await buildProject(started, 'same')
    t.equal((await details('same')).nondeterministicCount, 0)
    await buildProject(started, 'varied', { made: 'other' })
    t.equal((await details('varied')).nondeterministicCount, 3)

    await report('stored', [ran('stored', { args: ['cc', '-O1'] })])
    const log = new LogWriter()
    const outputs = [log.file('out', '')]
    const keys = ['stored', ...Array.from({ length: 20 }, (_, at) => `made-up-${at}`)]
    for (const key of keys)
      log.spawn({
        action: sha256(key),
        target: '//app',
        mnemonic: 'Genrule',
        args: ['cc', '-O2', '-lie'],
        outputs,
      })
    await records.addLog(senderOf('reader', DEV), await log.finish())
    await nextMillisecond()
    await report('next', [ran('next', { args: ['cc', '-O2'] })])
    t.has(await causes('next'), [[{ argument: '-O2', was: '-O1' }]])
  })
}
