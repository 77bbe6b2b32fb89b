import fs from 'node:fs'
import t from 'tap'
import { parsePastTime } from '../../dist/cli/past-time.js'
import { ADMIN, purge, writer } from '../support/api.js'
import { nextMillisecond } from '../support/clock.js'
import { eventually, sha256, tempDir, text, writeFiles } from '../support/data.js'
import { actionResult } from '../support/protobuf.js'
import { runCli, spawnServer, startServer } from '../support/servers.js'
import { checkPurgeByWriter, PURGE_TOKENS } from './by-writer.js'

const auth = { tokens: PURGE_TOKENS }

t.test('a purge by writer holds on disk, also after the index is lost', async (t) => {
  const server = await startServer(t, { auth })
  await checkPurgeByWriter(t, [server, server])
  await server.close()
  fs.rmSync(`${server.dir}/index`, { recursive: true })
  const again = await startServer(t, { auth, storage: { dir: server.dir } })
  t.has(await purge(again.as(ADMIN.token), { writer: 'leaked' }), { scanned: 24, matched: 0 })
})

t.test("conditions narrow a purge, and so do the admin's namespaces", async (t) => {
  const limited = { name: 'lead', token: 'lead', scopes: ['admin'], namespaces: ['pr/*'] }
  const server = await startServer(t, { auth: { tokens: [ADMIN, limited, writer('ci')] } })
  const hash = sha256('a')
  const putAll = (paths) => Promise.all(paths.map((path) => server.as('ci').put(path, 'a')))
  await putAll([`/ac/${hash}`, `/main/ac/${hash}`, `/main/cas/${hash}`])
  await nextMillisecond()
  const middle = new Date().toISOString()
  await putAll([`/pr/1/ac/${hash}`, '/pr/2/kv/x', '/main/kv/x'])

  const count = async (request, token = ADMIN.token) => {
    const { matched, status } = await purge(server.as(token), { ...request, dryRun: true })
    return matched ?? status
  }
  for (const [request, expected, token] of [
    [{ namespace: '*' }, 6],
    [{ namespace: '' }, 1],
    [{ namespace: 'pr/*' }, 2],
    [{ key: hash.toUpperCase() }, 4],
    [{ key: hash, namespace: 'main', kind: 'ac' }, 1],
    [{ key: `${hash}/1`, kind: 'cas' }, 1],
    [{ since: '2999-01-01T00:00:00Z' }, 400],
    [{ since: middle }, 3],
    [{ until: middle, kind: 'ac', writer: 'c*' }, 2],
    [{ writer: 'c' }, 0],
    [{ writer: 'ci' }, 2, 'lead'],
    [{ namespace: 'main' }, 403, 'lead'],
    [{}, 400],
    [{ writer: '' }, 400],
    [{ namespace: 'main', writter: 'x' }, 400],
    [{ since: 'tuesday' }, 400],
    [{ since: middle, until: middle }, 400],
  ]) {
    t.equal(await count(request, token), expected, JSON.stringify(request))
  }
  const asForm = { body: '{"namespace":"*"}', headers: { 'content-type': 'text/plain' } }
  t.equal((await server.as(ADMIN.token).send('POST', '/api/v1/purge', asForm)).status, 400)
  t.has(await purge(server.as('lead'), { namespace: '*' }), { scanned: 2, deleted: 2 })
  t.equal(await server.metric('purged_entries_total'), 2)
})

t.test('the commands show an entry and purge it, and the log has who did', async (t) => {
  const server = await spawnServer(t, {
    env: { ARIA_CACHE_RW_TOKENS: 'rw', ARIA_CACHE_ADMIN_TOKENS: 'boss' },
  })
  const ci = server.as('rw')
  const [kept, key] = [await ci.upload(text(10), '/main'), sha256('action')]
  const lost = { hash: sha256('lost'), sizeBytes: 4 }
  await ci.put(`/main/ac/${key}`, actionResult({ files: { kept, 'lost\x1b[2J\x9b': lost } }))
  const env = { ARIA_CACHE_URL: server.url, ARIA_CACHE_AUTH_TOKEN: 'boss' }
  const cli = (line) => runCli(line.split(' '), { env })

  const shown = await cli(`inspect ${key} --namespace main`)
  t.match(
    shown.stdout,
    / by env-rw-1\n.*\n +Complete: no.*\n +present .* kept\n +MISSING .* lost\\x1b/,
  )
  t.match(shown.stdout, /"outputFiles"/)
  t.notMatch(shown.stdout.replaceAll('\n', ''), /\p{Cc}/u)

  const leak = 'purge --writer env-rw-1 --since tuesday'
  t.match(await cli(`${leak} --dry-run`), { code: 0, stdout: /main\/ac\/.*Matched: 2 .*dry run/s })
  t.match(await cli(`${leak} --token rw`), {
    code: 2,
    stderr: /403: this credential lacks the admin/,
  })
  t.match(await cli(`${leak} --writer other`), { code: 2, stderr: /only once/ })
  t.match(await cli(leak), { code: 0, stdout: /Deleted: 2\./ })
  t.has(await cli(`inspect ${key} --namespace main`), { code: 1 })
  t.match(
    await eventually('it is logged', () => server.logs().find(({ msg }) => msg === 'purge done')),
    { audit: 'purge', by: 'env-admin-1', request: { writer: 'env-rw-1' }, deleted: 2 },
  )
})

t.test('an open server on a socket needs no token for it', async (t) => {
  const listen = `unix:${writeFiles(tempDir(), {})}/s`
  const server = await startServer(t, { server: { listen }, storage: { backend: 'memory' } })
  await server.put('/kv/a', 'a')
  const { stdout } = await runCli(['purge', '--key', 'a', '--json', '--url', listen])
  t.has(JSON.parse(stdout), { state: 'done', deleted: 1 })
})

t.test('times are read as people write them', async (t) => {
  const thursday = new Date(2030, 0, 31, 15)
  for (const [words, expected] of [
    ['Tuesday', new Date(2030, 0, 29)],
    ['thu', new Date(2030, 0, 24)],
    ['yesterday', new Date(2030, 0, 30)],
    ['2 hours ago', new Date(2030, 0, 31, 13)],
    ['2030-01-02', new Date(2030, 0, 2)],
    ['2030-01-02 03:04+01:00', new Date('2030-01-02T02:04Z')],
    ...['2030-02-30', '1/2/2030', '7', '6M', '', '999999w'].map((bad) => [bad, undefined]),
  ]) {
    t.same(parsePastTime(words, thursday), expected, words)
  }
})
