import t from 'tap'
import { KnownSecrets } from '../../dist/auth/people/known-secrets.js'

const MINUTE_MS = 60_000

function startKnowing(t) {
  const database = {
    revision: 'a',
    digests: new Set(['one', 'two']),
    queries: 0,
    nowMs: 0,
    uses: [],
  }
  t.capture(performance, 'now', () => database.nowMs)
  const ifUp = (answer) => async (list) => {
    if (database.isDown) throw new Error('down')
    return answer(list)
  }
  const secrets = new KnownSecrets(
    {
      revision: ifUp(() => database.revision),
      noteUses: ifUp((ids) => database.uses.push(...ids)),
      groundsOf: ifUp((digests) => {
        database.queries++
        const found = digests.filter((digest) => database.digests.has(digest))
        return found.map((digest) => ({ id: digest, digest, revision: database.revision }))
      }),
    },
    () => {},
    () => {},
  )
  secrets.close()
  return { database, secrets }
}

t.test('a token that was checked works for 15 minutes while the database is down', async (t) => {
  const { database, secrets } = startKnowing(t)
  await secrets.find('one')
  database.nowMs = 10 * MINUTE_MS
  await secrets.refresh()
  database.isDown = true
  database.nowMs += 14.9 * MINUTE_MS
  await secrets.refresh()
  t.equal(secrets.find('one').grounds.id, 'one', 'without waiting')
  await t.rejects(secrets.find('two'), { code: 'unavailable' })
  database.nowMs += 0.2 * MINUTE_MS
  await t.rejects(secrets.find('one'), { code: 'unavailable' })
  database.isDown = false
  t.ok(await secrets.find('one'))
})

t.test('the database is asked once for a flood, and again only after a change', async (t) => {
  const { database, secrets } = startKnowing(t)
  const found = await Promise.all(
    ['one', 'two', ...Array(500).keys()].map((one) => secrets.find(one)),
  )
  t.same([found.filter(Boolean).length, database.queries], [2, 1])
  await secrets.refresh()
  t.same(database.uses, ['one', 'two'])
  database.queries = 0
  await secrets.refresh()
  t.equal(database.queries, 0)
  database.digests.delete('two')
  database.revision = 'b'
  await secrets.refresh()
  t.same([...secrets.all.keys()], ['one'])
  database.nowMs += 16 * MINUTE_MS
  await secrets.refresh()
  t.equal(secrets.all.size, 0, 'one that is not used is forgotten')
})
