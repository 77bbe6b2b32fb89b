// What both databases do alike. test/builds/records.test.js runs it.
import fs from 'node:fs'
import { PeopleRecords } from '../../dist/auth/people/records.js'
import { Opener } from '../../dist/database/opener.js'
import { MIB, sha256 } from '../support/data.js'
import { ANYONE, ran, startRecords } from '../support/records.js'
import { ROOT } from '../support/servers.js'
import { restore } from '../support/stored-database.js'

export function databaseCases(test) {
  test('any text comes back, and is sorted by its bytes', async (t, open) => {
    const database = await open(64 * MIB)
    t.teardown(() => database.close())
    const texts = ['B', 'a', "a'); drop table settings; --", 'b?\\u0000\\', 'c\0', 'd\ud800', 'é😀']
    await database.insert(
      'settings',
      texts.map((name) => ({ name, value: '{"json": 1}' })),
      '',
    )
    const found = await database.query(
      'select * from settings where name among(?) order by name',
      texts,
    )
    t.strictSame(
      found,
      texts.map((name) => ({ name: name.replace(/\0|\p{Cs}/u, '\ufffd'), value: '{"json": 1}' })),
    )
  })

  test('a newer schema is refused, and left as it is', async (t, open) => {
    const database = await open(64 * MIB)
    await database.query('insert into schema_steps values (1000)')
    await database.close()
    for (const time of ['first', 'second'])
      await t.rejects(
        open(64 * MIB),
        /has schema version \d+, and this aria-cache knows only/,
        time,
      )
  })

  test('version 1 opens, and new builds are compared with its runs', async (t, open, kind) => {
    const fixture = `${ROOT}test/fixtures/database-1`
    await restore(kind, fixture, open.place)
    const { records, report, causes } = startRecords(t, open, { retentionMs: Date.now() })
    const { summary, misses } = JSON.parse(fs.readFileSync(`${fixture}/expected.json`))
    t.has(await records.details(ANYONE, 'second'), summary)
    t.same(await causes('second'), misses)
    await report('third', [ran('third', { args: ['cc', '-O2'], env: [['MODE', 'other']] })])
    t.same(await causes('third'), [[{ kind: 'environment', change: 'changed', variable: 'MODE' }]])
  })

  test('version 2 opens, with its tokens and who is shut out', async (t, open, kind) => {
    const fixture = `${ROOT}test/fixtures/database-2`
    await restore(kind, fixture, open.place)
    const opener = new Opener(() => open(64 * MIB))
    t.teardown(() => opener.close())
    const records = new PeopleRecords(opener)
    const tokens = JSON.parse(fs.readFileSync(`${fixture}/tokens.json`))[kind]
    const found = await records.groundsOf(Object.values(tokens).map(sha256))
    t.match(found, {
      length: 1,
      0: { digest: sha256(tokens.reader), scopes: 'read', claims: 'eng' },
    })
    const leaver = { issuer: 'https://sso.example.com', subject: 'leaver', name: '', claims: '{}' }
    t.has(await records.noteSignIn(leaver, true), { isShutOut: true })
  })
}
