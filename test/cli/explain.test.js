import { once } from 'node:events'
import http from 'node:http'
import t from 'tap'
import { jsonOf, markedBuild } from '../support/marks.js'
import { IN_MEMORY, runCli, startServer, TOKENS } from '../support/servers.js'

const server = await startServer(t, {
  storage: IN_MEMORY,
  server: { base_path: '/cache', public_url: 'https://example.com/cache' },
  auth: { tokens: TOKENS },
})
const { origin } = new URL(server.url)
const dev = server.as('read-secret')
const build = markedBuild(dev, '/team', { id: 'job:7' })
await build.hit('a.o', 2500)
for (const target of ['b.o', 'c.o']) await build.miss(target, 'in.txt changed')
await build.miss('d.o', 'variable FOO added')
const explain = (args, env) =>
  runCli(['explain', ...args], { env: { ARIA_CACHE_AUTH_TOKEN: 'read-secret', ...env } })

t.test("it prints a build's root causes, by its id, its link or the job", async (t) => {
  const results = await Promise.all([
    explain(['job:7', '--cache-remote', `${origin}/team`, '--cache-auth=read-secret'], {
      ARIA_CACHE_AUTH_TOKEN: 'wrong',
    }),
    explain([`${origin}/cache/ui/builds/job%3A7?x`]),
    explain(['https://elsewhere.invalid/ui/builds/job:7'], { ARIA_CACHE_URL: origin }),
    explain(['--this-build'], {
      ARIA_CACHE_BUILD_ID: 'job:7',
      ARIA_CACHE_REMOTE: `${origin}/team`,
    }),
  ])
  const { rootCauses } = await jsonOf(dev, 'builds/job:7')
  const stdout = `Build job:7: 1 hit, 3 misses (25% hits)
Saved 2.5 s. Transfers: 0 B down, 0 B up
Root causes:
  2 misses: in.txt changed (first in ${rootCauses[0].targets.join(', ')})
    1 miss: variable FOO added (first in d.o)
More: https://example.com/cache/ui/builds/job%3A7
`
  for (const result of results) t.has(result, { code: 0, stdout, stderr: '' })
})

t.test('it says what is wrong', async (t) => {
  const [none, refused, noJob, local] = await Promise.all([
    explain(['none', '--url', origin]),
    explain(['job:7', '--url', origin, '--token', 'wrong']),
    explain(['--this-build']),
    explain(['--cache-local-size', '1GiB']),
  ])
  t.match(none, { code: 1, stderr: /cannot explain none: .*there is no such build/ })
  t.match(refused, { code: 2, stderr: /401/ })
  t.match(noJob, { code: 2, stderr: /ARIA_CACHE_BUILD_ID is not set/ })
  t.has(local, { code: 0, stdout: 'No command has missed yet.\n' })
})

t.test("it waits for the causes, and a server's text stays text", async (t) => {
  const details = await jsonOf(dev, 'builds/job:7')
  const cause = { kind: 'inputs', file: '\x1b[2J\n::error::x ##vso[task.complete]' }
  const answers = [
    { ...details, isExplained: false },
    { ...details, isPartial: true, rootCauses: [{ cause, misses: 3, targets: [] }] },
  ]
  const stub = http.createServer((_, response) => response.end(JSON.stringify(answers.shift())))
  await once(stub.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => stub.close())
  const { stdout } = await explain(['one', '--url', `http://127.0.0.1:${stub.address().port}`])
  t.match(stdout, '3 misses: \\x1b[2J\\x0a::error::x # #vso[task.complete] changed\n  and 1 more\n')
  t.match(stdout, 'Some of its traffic was not recorded')
})
