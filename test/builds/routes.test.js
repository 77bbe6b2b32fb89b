import t from 'tap'
import { causeText } from '../../dist/builds/cause-text.js'
import * as Api from '../../dist/builds/schemas/builds.js'
import { ADMIN, postJson, writer } from '../support/api.js'
import { nextMillisecond } from '../support/clock.js'
import { inLanes } from '../support/data.js'
import { freePort } from '../support/http.js'
import { jsonOf, markedBuild } from '../support/marks.js'
import { IN_MEMORY, startServer } from '../support/servers.js'

const server = await startServer(t, {
  storage: IN_MEMORY,
  server: { public_url: 'https://cache.example.com/c/' },
  auth: { tokens: [writer('ci'), { name: 'web', token: 'web', namespaces: ['web'] }, ADMIN] },
})
const [ci, web] = [server.as('ci'), server.as('web')]
const first = markedBuild(ci, '/main', { id: 'first', branch: 'main', commit: 'abc123' })
await first.hit('a.o', 1500)
await first.miss('b.o', 'secret.h changed')
await first.miss('app', 'b.o changed')
await nextMillisecond()
await markedBuild(web, '/web', { id: 'job/2', branch: 'fix', user: 'ann' }).hit('b.o')

const idsFor = async (client, query) =>
  (await jsonOf(client, `builds?${query}`)).builds.map(({ id }) => id)

t.test('each answer is as its schema says', async (t) => {
  const asked = async (schema, path) => schema.strict().parse(await jsonOf(ci, path))
  const build = await asked(Api.buildDetails, 'builds/first')
  t.has(build, { hits: 1, misses: 2, savedMs: 1500, outcome: 'unknown', tool: 'aria-run' })
  t.same(
    build.rootCauses.map(({ cause, misses }) => [causeText(cause), misses]),
    [['secret.h changed', 2]],
  )
  const page = await asked(Api.missesPage, 'builds/first/misses?limit=1')
  t.has(page.misses, [{ target: 'app', mnemonic: 'gcc', causes: [{ kind: 'dependency' }] }])
  t.has(await asked(Api.missesPage, `builds/first/misses?cursor=${page.next}`), {
    misses: [{ target: 'b.o', causes: [{ kind: 'inputs', file: 'secret.h' }] }],
    next: null,
  })
  t.equal((await asked(Api.targetsPage, 'builds/first/targets')).targets.length, 3)
  const urls = ['job%2F2', 'first'].map((id) => ({
    url: `https://cache.example.com/c/ui/builds/${id}`,
  }))
  t.has((await asked(Api.comparison, 'builds/job%2F2/compare/first')).builds, urls)
  t.has((await asked(Api.buildsPage, 'builds')).builds, urls)
  t.has((await asked(Api.trend, 'build-trend?by=user&since=1d')).series, [
    { name: 'ci' },
    { name: 'ann' },
  ])
})

t.test('builds are filtered, also by times as people type them', async (t) => {
  const { startedMs } = await jsonOf(ci, 'builds/job%2F2')
  const inAnHour = new Date(startedMs + 3_600_000).toISOString().replace('Z', '+01:00')
  for (const [query, ids] of [
    ['namespace=main', ['first']],
    ['user=ann', ['job/2']],
    ['branch=main&commit=ABC', ['first']],
    ['since=2020-01-01&until=2999-01-01', ['job/2', 'first']],
    ['until=1h', []],
    [`since=${inAnHour}`, ['job/2']],
    [`until=${startedMs}`, ['first']],
  ])
    t.same(await idsFor(ci, query), ids, query)
  for (const [query, text] of [
    ['since=2026', /^since: must be an ISO date/],
    ['until=2026-02-30', /^until: must be/],
    ['since=1d&sinceMs=5', /not both/],
    ['user=%00', /^user: cannot hold control/],
    ['limit=1001', /^limit: /],
    ['colour=red', /colour/],
  ])
    t.match(await ci.get(`/api/v1/builds?${query}`), { status: 400, text }, query)
})

t.test('a build is seen only by those who may read its namespace', async (t) => {
  t.same(await idsFor(web, ''), ['job/2'])
  t.same(await idsFor(web, 'namespace=main'), [])
  t.notMatch(JSON.stringify(await jsonOf(web, 'build-trend?by=branch')), /main/)
  const { text } = await web.get('/api/v1/builds/none')
  for (const path of ['first', 'first/misses', 'first/targets', 'job%2F2/compare/first', '%00'])
    t.has(await web.get(`/api/v1/builds/${path}`), { status: 404, text }, path)
  t.match(await server.as(ADMIN.token).get('/api/v1/builds/first'), { status: 403, text: /read/ })
})

t.test('a bad mark changes nothing about its request', async (t) => {
  for (const mark of ['%', btoa('null'), btoa('{"id":"a b","target":"","mnemonic":""}')]) {
    const headers = { 'x-aria-cache-build': mark, 'x-aria-cache-hit': 'x' }
    t.equal((await ci.put('/bad/kv/a', 'a', { headers })).status, 200)
  }
  t.same(await idsFor(ci, 'namespace=bad'), [])
})

t.test('a build keeps more misses than other reports may have in a minute', async (t) => {
  const large = markedBuild(web, '/web', { id: 'large' })
  await inLanes(4, 1300, (n) => large.miss(`${n}.o`, 'all.h changed'))
  t.has(await jsonOf(web, 'builds/large'), { misses: 1300, isPartial: false })
  t.equal((await postJson(web, '/web/v1/reports', { type: 'miss', reasons: [] })).status, 200)
})

t.test('a server that records no builds says why', async (t) => {
  const off = await startServer(t, { storage: IN_MEMORY, builds: { retention: '0s' } })
  t.equal((await markedBuild(off, '', { id: 'one' }).miss('a.o')).status, 200)
  t.match(await jsonOf(off, 'builds'), { builds: { length: 0 }, whyOff: /builds.retention/ })
  t.match(await jsonOf(off, 'build-trend?by=user'), { whyOff: /builds.retention/ })
  t.match(await off.get('/api/v1/builds/one'), { status: 404, text: /builds.retention/ })
})

t.test('a database that is down is a 503 without detail', async (t) => {
  const url = `postgres://someone:secret@127.0.0.1:${await freePort()}/builds`
  const down = await startServer(t, { storage: IN_MEMORY, database: { url } })
  for (const path of ['builds', 'builds/one', 'build-trend?by=user'])
    t.has(await down.get(`/api/v1/${path}`), { status: 503, text: 'the database has failed\n' })
})

t.test('each cause has words', async (t) => {
  for (const [cause, text] of [
    [{ kind: 'inputs' }, 'an input changed'],
    [{ kind: 'environment', change: 'added', variable: 'FOO' }, 'variable FOO added'],
    [{ kind: 'arguments', argument: '-O2', was: '-O0' }, 'argument -O0 changed to -O2'],
    [{ kind: 'dependency', file: 'a.h', target: '//:gen' }, 'a.h from //:gen changed'],
    [{ kind: 'other-namespace', namespace: '' }, 'its result is in the default namespace'],
    [
      { kind: 'tools', namespace: 'main' },
      'a tool changed, compared with a run in the namespace main',
    ],
  ])
    t.equal(causeText(cause), text)
  const { options: kinds } = Api.cause.shape.kind
  t.equal(new Set(kinds.map((kind) => causeText({ kind }))).size, kinds.length)
})
