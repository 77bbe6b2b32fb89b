// What is purged or deleted on either side stays so.
import t from 'tap'
import { ADMIN, purge } from '../support/api.js'
import { sha256 } from '../support/data.js'
import { all, auth, LINK_ADMIN, pair, writeEach } from '../support/purges.js'
import { runCli, startServer } from '../support/servers.js'
import { startBazelCache, statusesOf, whenMetric, whenSent } from '../support/upstream.js'

t.jobs = 3

for (const path of ['', '/office']) {
  t.test(`a purge by writer goes up where the link is an admin, below "${path}"`, async (t) => {
    const { origin, edge } = await pair(t, { token: LINK_ADMIN.token }, { path })
    const [bad, good] = [await writeEach(edge.as('leak')), await writeEach(edge.as('good'))]
    const outside = await writeEach(origin.as('leak'), '/elsewhere')
    await whenSent(edge)
    const { stdout } = await runCli([
      'purge',
      '--writer',
      'leak',
      '--url',
      edge.url,
      '--token',
      ADMIN.token,
    ])
    t.match(stdout, new RegExp(`Deleted: 7\\.\nDeleted at the upstream: ${path ? 7 : 14}\\.\n$`))
    const there = (paths) =>
      statusesOf(
        origin,
        paths.map((one) => path + one),
      )
    t.same(
      [await statusesOf(edge.as('good'), bad), await there(bad)],
      [all(404, bad), all(404, bad)],
    )
    t.same(
      [await statusesOf(edge.as('good'), good), await there(good)],
      [all(200, good), all(200, good)],
    )
    t.same(await statusesOf(origin, outside), all(path ? 200 : 404, outside))
  })
}

for (const [name, upstream, note] of [
  ['is no admin', {}, /403.*admin scope.*remains there/],
  ['does not write', { write: false }, /upstream\.write is off.*remains there/],
]) {
  t.test(`where the link ${name}, what was purged stays there and does not return`, async (t) => {
    const { origin, admin, edge, settings } = await pair(t, upstream)
    const [seen, unseen, good] = [
      await writeEach(origin.as('leak')),
      await writeEach(origin.as('leak')),
      await writeEach(origin.as('good')),
    ]
    await statusesOf(edge.as('good'), seen)
    await whenMetric(edge, 'entries', 7)
    t.match(await purge(edge.as(ADMIN.token), { writer: 'leak' }), { deleted: 7, note })
    await edge.close()
    const next = (
      await startServer(t, { auth, upstream: settings, storage: { dir: edge.dir } })
    ).as('good')
    const bad = [...seen, ...unseen]
    t.same(
      [await statusesOf(next, bad), await statusesOf(origin, bad)],
      [all(404, bad), all(200, bad)],
    )
    t.same(
      (await Promise.all(bad.map((one) => next.head(one)))).map(({ status }) => status),
      all(404, bad),
    )
    const later = await writeEach(origin.as('leak'))
    t.same(await statusesOf(next, [...good, ...later]), all(200, [...good, ...later]))
    t.match(await purge(admin, { writer: 'leak' }), { deleted: 21 })
  })
}

t.test(
  "a purge there, by the writer's name or the link's, takes all our copies and no other",
  async (t) => {
    for (const name of ['leak', 'ci']) {
      const { admin, edge } = await pair(t)
      const bad = await writeEach(edge.as('leak'))
      await whenSent(edge)
      t.match(await purge(admin, { writer: name }), {
        deleted: 7,
        examples: [{ writer: 'leak via ci' }],
      })
      t.same(await statusesOf(edge.as('good'), bad), all(404, bad))
    }
    const { origin, admin, edge } = await pair(t, { write: false, max_age: '2s' })
    const [theirs, ours] = [await writeEach(origin), await writeEach(edge.as('good'))]
    await statusesOf(edge.as('good'), theirs)
    await purge(admin, { namespace: '*' })
    await whenMetric(edge, 'entries', ours.length)
    t.same(await statusesOf(edge.as('good'), [...theirs, ...ours]), [
      ...all(404, theirs),
      ...all(200, ours),
    ])
  },
)

t.test('--local only drops copies', async (t) => {
  const { origin, edge } = await pair(t, { token: LINK_ADMIN.token })
  await origin.put('/kv/a', 'a')
  await edge.as('good').get('/kv/a')
  const flags = ['--namespace', '*', '--local', '--url', edge.url, '--token', ADMIN.token]
  t.match((await runCli(['purge', ...flags])).stdout, /Deleted: 1\.\n$/)
  t.equal((await edge.as('good').get('/kv/a')).text, 'a')
})

t.test('a cache of another kind keeps what it cannot delete, which does not return', async (t) => {
  const old = await startBazelCache(t)
  const edge = await startServer(t, {
    auth,
    upstream: { url: old.url, write: true, max_age: '0s' },
  })
  const [leak, paths] = [edge.as('leak'), ['a', 'b', 'c', 'd'].map((name) => `/ac/${sha256(name)}`)]
  for (const path of paths.slice(0, 2)) await leak.put(path, 'poison')
  for (const path of paths.slice(2)) old.entries.set(path, Buffer.from('theirs'))
  await whenSent(edge)
  t.match(await purge(edge.as(ADMIN.token), { writer: 'leak' }), {
    deleted: 2,
    note: /2 remain there/,
  })
  t.equal((await leak.delete(paths[2])).status, 200)
  t.same([await statusesOf(leak, paths), old.entries.size], [[404, 404, 404, 200], 4])

  const serve = old.intercept
  old.intercept = (request, response) =>
    request.method === 'DELETE'
      ? old.entries.delete(request.url) && response.writeHead(204).end()
      : serve(request, response)
  t.match(await purge(edge.as(ADMIN.token), { namespace: '*' }), {
    deleted: 1,
    note: /0 remain there/,
  })
  t.notOk(old.entries.has(paths[3]))
})
