import { movableClock } from '../../support/clock.js'
import { MIB, sha256 } from '../../support/data.js'
import {
  ANYONE,
  actionOf,
  DAY_MS,
  PAGE,
  ran,
  senderOf,
  startRecords,
} from '../../support/records.js'
import { buildProject } from './explain-cases.js'

const TABLES = ['builds', 'summaries', 'targets', 'misses', 'runs', 'parts']
const manyOf = (id, count) =>
  Array.from({ length: count }, (_, at) =>
    ran(`${id} ${at}`, { args: [sha256(`${id} ${at}`).repeat(10)] }, { target: `//t${at}` }),
  )

export function pruningCases(test) {
  test('what is in use outlasts the retention, and then nothing is left', async (t, open) => {
    const moveClock = movableClock(t)
    const started = startRecords(t, open)
    const { records, report, details, count, query } = started
    await buildProject(started, 'base')
    await details('base')
    moveClock(20 * DAY_MS)
    const hits = (await query('select action from runs')).map(({ action }) =>
      actionOf('', { action, lookup: 'hit' }),
    )
    await report('hits', hits)
    moveClock(20 * DAY_MS)
    await records.tidy()
    await t.rejects(details('base'), { code: 'not-found' })
    await buildProject(started, 'changed', { tool: 'v2' })
    t.has((await details('changed')).rootCauses, [{ cause: { file: 'bin/cc' }, misses: 3 }])

    await query(
      "insert into misses (build, target, action) values (1, 'of a build', 'that has gone')",
    )
    moveClock(31 * DAY_MS)
    await records.tidy()
    for (const table of TABLES) t.equal(await count(table), 0, table)
  })

  test('a full database loses its oldest builds, and not a running one', async (t, open) => {
    const { records, report, details, opener } = startRecords(t, open, { maxBytes: MIB })
    await records.addFacts(senderOf('running'), { outcome: 'running' })
    for (let at = 0; at < 12; at++) await report(`build-${at}`, manyOf(at, 40))
    const ids = (await records.list(ANYONE, PAGE)).builds.map(({ id }) => id)
    t.same([ids[0], ids.at(-1), ids.includes('build-0')], ['build-11', 'running', false])
    t.has(await details('build-11'), { misses: 40, isPartial: false })

    await report(
      'huge',
      Array.from({ length: 2500 }, (_, at) =>
        actionOf(`${at}`, { target: `//${sha256(`${at}`)}` }),
      ),
    )
    t.has(
      await details('huge'),
      { misses: 2500, isPartial: true },
      'one that does not fit keeps its totals',
    )
    t.ok((await opener.use((database) => database.fill())) < 1)
  })

  test('a build that has gone quiet is explained unasked', async (t, open) => {
    const moveClock = movableClock(t)
    const { records, report, count } = startRecords(t, open)
    await report('quiet', [actionOf('a')])
    await records.tidy()
    t.equal(await count('summaries'), 0)
    moveClock(60_000)
    await records.tidy()
    t.equal(await count('summaries'), 1)
  })
}
