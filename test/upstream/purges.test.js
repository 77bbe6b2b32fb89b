// What is purged or deleted on either side stays so.
import fs from 'node:fs'
import t from 'tap'
import { ADMIN, purge, writer } from '../support/api.js'
import { eventually, inLanes, MIB, sha256, text } from '../support/data.js'
import { actionResult } from '../support/protobuf.js'
import { runCli, spawnServer, startServer, TOKENS } from '../support/servers.js'
import {
  startBazelCache,
  startPair,
  statusesOf,
  whenMetric,
  whenSent,
} from '../support/upstream.js'

t.jobs = 3
const LINK_ADMIN = writer('link-admin', { scopes: ['read', 'write', 'admin'] })
const auth = { tokens: [...TOKENS, ADMIN, LINK_ADMIN, writer('leak'), writer('good')] }
const pair = (t, upstream, more) =>
  startPair(t, {
    auth,
    origin: { auth },
    upstream: { write: true, max_age: '0s', ...upstream },
    ...more,
  })
const all = (status, paths) => paths.map(() => status)

/** One of each kind. Resolves to their paths. */
async function writeEach(client, prefix = '/team') {
  const files = [
    await client.upload(text(99), prefix),
    await client.upload(text(99), prefix),
    await client.upload(text(MIB), prefix),
  ]
  const { hash } = files[0]
  await client.put(`${prefix}/ac/${hash}`, actionResult({ files }))
  const values = ['/kv/', '/v1/cache/', '/v8/artifacts/'].map(
    (route) => prefix + route + hash.slice(0, 16),
  )
  for (const path of values) await client.put(path, 'value')
  return [`${prefix}/ac/${hash}`, ...values, ...files.map((one) => `${prefix}/cas/${one.hash}`)]
}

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

t.test('a queue does not put back what was purged or deleted there', async (t) => {
  // With a long max_age, it is the upstream that refuses them.
  for (const max_age of ['0s', '1h']) {
    const { origin, admin, relay, edge } = await pair(t, { max_age })
    await edge.as('good').put('/kv/deleted', 'first')
    await whenSent(edge)
    relay.intercept = ({ method }, response) => method === 'PUT' && response.writeHead(507).end()
    const bad = [...(await writeEach(edge.as('leak'))), '/kv/deleted']
    await edge.as('good').put('/kv/deleted', 'second')
    await Promise.all([purge(admin, { writer: 'leak' }), origin.delete('/kv/deleted')])
    const later = await writeEach(edge.as('leak'))
    relay.intercept = undefined
    await eventually(
      'only the result may wait',
      async () => (await edge.metric('upstream_queue_entries')) <= 1,
    )
    await eventually(
      'the later ones are there',
      async () => (await origin.metric('entries')) === later.length,
    )
    await whenSent(edge)
    for (const server of [origin, edge.as('good')])
      t.same(await statusesOf(server, [...bad, ...later]), [...all(404, bad), ...all(200, later)])
  }
})

t.test(
  'a delete goes up, if need be after an outage and a restart, and spares a newer value',
  async (t) => {
    const { origin, relay, edge, settings } = await pair(t)
    const paths = ['/kv/now', '/kv/later', '/kv/rewritten']
    for (const path of paths) await origin.put(path, 'first')
    t.same(
      [(await edge.as('good').delete('/kv/now')).status, (await origin.get('/kv/now')).status],
      [200, 404],
    )
    t.equal((await edge.as('good').delete('/kv/now')).status, 404)
    relay.stop()
    for (const path of paths.slice(1)) await edge.as('good').delete(path)
    t.match((await purge(edge.as(ADMIN.token), { key: 'other' })).note, /once that is back/)
    await edge.close()
    await origin.put('/kv/rewritten', 'second')
    await relay.resume()
    const next = await startServer(t, { upstream: settings, storage: { dir: edge.dir } })
    await eventually(
      'it is deleted there',
      async () => (await origin.get('/kv/later')).status === 404,
    )
    for (const server of [origin, next]) t.same(await statusesOf(server, paths), [404, 404, 200])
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

t.test('the log is bounded, and no flood of deletes pushes a purge out of it', async (t) => {
  const { origin, edge } = await pair(t, { write: false }, { storage: { max_size: '2MiB' } })
  await origin.as('leak').put('/kv/poison', 'x')
  await purge(edge.as(ADMIN.token), { writer: 'leak' })
  await inLanes(16, 400, (n) => edge.as('good').delete(`/kv/${n}`))
  t.ok(fs.statSync(`${edge.dir}/removals.json`).size <= (2 * MIB) / 128)
  t.equal((await edge.as('good').get('/kv/poison')).status, 404)
})

t.test("a purge there sticks although the upstream's clock is an hour off", async (t) => {
  for (const leadMs of [-3_600_000, 3_600_000]) {
    const shifted = `data:text/javascript,const now=Date.now;Date.now=()=>now()+${leadMs}`
    const env = {
      NODE_OPTIONS: `--import=${shifted.replaceAll(' ', '%20')}`,
      ARIA_CACHE_STORAGE_BACKEND: 'memory',
    }
    const origin = await spawnServer(t, { env })
    const edge = await startServer(t, { upstream: { url: origin.url, write: true, max_age: '0s' } })
    const before = await writeEach(edge)
    await whenSent(edge)
    await purge(origin, { namespace: '*' })
    await origin.put('/kv/a', 'theirs')
    await whenMetric(edge, 'entries', 0)
    const after = [...(await writeEach(edge)), '/kv/a']
    await edge.put('/kv/a', 'ours')
    await whenSent(edge)
    for (const server of [origin, edge])
      t.same(await statusesOf(server, [...before, ...after]), [
        ...all(404, before),
        ...all(200, after),
      ])
    t.equal((await origin.get('/kv/a')).text, 'ours')
  }
})
