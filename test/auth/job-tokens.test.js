import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import { parse } from 'smol-toml'
import t from 'tap'
import { tempDir } from '../support/data.js'
import { codeOf, grpcClient } from '../support/grpc.js'
import { AUDIENCE } from '../support/issuer.js'
import { exchange, put, RULES, startJobs, statusOf } from '../support/job-tokens.js'
import { ROOT, runCli, startServer, TOKENS } from '../support/servers.js'

const HOUR_MS = 3_600_000
const { issuer, authWith, jobTokenOf } = await startJobs(t)

t.test(
  'a job token outlives its OIDC token, has its rights, and ends after three hours',
  async (t) => {
    // It moves the clock of this process.
    const server = await startServer(t, {
      server: { workers: 1 },
      auth: authWith(),
      grpc: { listen: '127.0.0.1:0' },
    })
    const jwt = await issuer.sign({ ref: '1' })
    const answer = await exchange(server, jwt)
    const { token, name } = JSON.parse(answer.text)
    t.same([name, answer.headers['cache-control']], ['test:job', 'no-store'])
    const short = await jobTokenOf(server, { ref: '1' }, '?seconds=600')
    t.same([await statusOf(server, token), await statusOf(server, token, 'pr/2')], [200, 403])
    const grpc = grpcClient(t, server.grpcUrl, { token })
    t.equal(await codeOf(grpc.call('GetCapabilities', [1, 'pr/1'])), 'OK')
    const basic = { authorization: `Basic ${btoa(`ci:${token}`)}` }
    t.equal((await server.get('/pr/1/kv/a', { headers: basic })).status, 200)

    const { now } = Date
    let aheadMs = 2.9 * HOUR_MS
    t.capture(Date, 'now', () => now() + aheadMs)
    const statuses = () => Promise.all([jwt, short, token].map((one) => statusOf(server, one)))
    t.same(await statuses(), [401, 401, 200])
    aheadMs = 3 * HOUR_MS
    t.match(await put(server, token), { status: 401, text: /expired/ })
  },
)

t.test('nothing else is exchanged, and no other token passes for one', async (t) => {
  const [server, other] = await Promise.all([1, 2].map(() => startServer(t, { auth: authWith() })))
  const [token, foreign] = await Promise.all([server, other].map((one) => jobTokenOf(one)))
  for (const [credential, query, status] of [
    [token, '', 403],
    [TOKENS[0].token, '', 403],
    [await issuer.sign({ sub: 'unmatched' }), '', 403],
    [await issuer.sign({ ref: '1', exp: 1 }), '', 401],
    [await issuer.sign({ ref: '1' }), '?seconds=10801', 400],
    [await issuer.sign({ ref: '1' }), '?seconds=0', 400],
  ]) {
    t.equal((await exchange(server, credential, query)).status, status)
  }
  const [head, body, signature] = token.split('.')
  const widened = Buffer.from(String(Buffer.from(body, 'base64url')).replace('"1"', '"2"'))
  const forged = [head, widened.toString('base64url'), signature].join('.')
  for (const wrong of [forged, foreign, `${head}.${body}.`, 'aria_job_']) {
    t.equal(await statusOf(server, wrong, 'pr/2'), 401)
  }
  const closed = await startServer(t, { auth: authWith(RULES, { job_token_lifetime: '0s' }) })
  t.match(await exchange(closed, await issuer.sign({ ref: '1' })), {
    status: 403,
    text: /lifetime/,
  })
})

t.test('after a restart it has what the rules then give its claims', async (t) => {
  const storage = { dir: tempDir() }
  const first = await startServer(t, { storage, auth: authWith() })
  const token = await jobTokenOf(first, { ref: '1', actor: 'bot' })
  await first.close()
  for (const [auth, status] of [
    [authWith(), 200],
    [authWith([{ claims: { actor: 'bot' } }, ...RULES]), 403],
    [authWith([{ claims: { actor: 'bot' }, scopes: [] }, ...RULES]), 403],
    [authWith([{ claims: { sub: 'other' } }]), 403],
    [authWith(RULES, { job_token_lifetime: '1ms' }), 401],
    [{ oidc: [{ ...issuer.settings(RULES), audience: 'another' }] }, 401],
    [{ tokens: TOKENS }, 401],
  ]) {
    const server = await startServer(t, { storage, auth })
    t.equal(await statusOf(server, token), status)
    await server.close()
  }
})

t.test('the command takes a token, or asks GitHub Actions for one', async (t) => {
  const server = await startServer(t, { auth: authWith(), server: { base_path: '/cache' } })
  const asked = []
  const runner = http.createServer(async ({ url, headers }, response) => {
    const query = Object.fromEntries(new URL(url, 'http://runner').searchParams)
    if (asked.push([headers.authorization, query]) === 1) return response.writeHead(503).end()
    response.end(JSON.stringify({ value: await issuer.sign({ ref: '1', aud: query.audience }) }))
  })
  await once(runner.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => runner.close())
  const github = {
    ACTIONS_ID_TOKEN_REQUEST_URL: `http://127.0.0.1:${runner.address().port}/id?api-version=2.0`,
    ACTIONS_ID_TOKEN_REQUEST_TOKEN: 'runner-secret',
    ARIA_CACHE_AUTH_TOKEN: TOKENS[1].token,
  }
  const command = (env, ...flags) =>
    runCli(['token', 'exchange', ...flags], {
      env: { ARIA_CACHE_URL: `${server.url}/cache/pr/1`, ...env },
    })

  for (const { stdout, stderr } of [
    await command(github, '--audience', AUDIENCE),
    await command({ ARIA_CACHE_AUTH_TOKEN: await issuer.sign({ ref: '1' }) }, '--expires', '45m'),
  ]) {
    t.same([stderr, await statusOf(server, stdout.trimEnd())], ['', 200])
  }
  t.same(asked.at(-1), ['Bearer runner-secret', { 'api-version': '2.0', audience: AUDIENCE }])
  for (const [result, cause] of [
    [await command(github), `the audience ${server.url}. Give the server's with --audience`],
    [await command({ GITHUB_ACTIONS: 'true' }), 'id-token: write'],
    [await command({}), 'no OIDC token to exchange'],
    [await command(github, '--expires', 'long'), '--expires takes a span'],
  ]) {
    t.match(result, { code: 2, stdout: /^$/, stderr: cause })
  }
})

t.test("the manual's rules let each kind of job read main, and only a push write it", async (t) => {
  const manual = fs.readFileSync(`${ROOT}docs/security.md`, 'utf8')
  const [{ rules }] = parse(/^\[\[auth\.oidc\]\]$[^`]+/m.exec(manual)[0]).auth.oidc
  const server = await startServer(t, { auth: authWith(rules) })
  for (const [event_name, ref, written] of [
    ['push', 'refs/heads/main', 200],
    ['pull_request', 'refs/pull/1/merge', 403],
    ['schedule', 'refs/heads/main', 403],
    ['workflow_dispatch', 'refs/heads/topic', 403],
    ['merge_group', 'refs/heads/gh-readonly-queue/main/pr-1-abc', 403],
  ]) {
    const token = await jobTokenOf(server, { repository: 'acme/app', event_name, ref })
    const statuses = [
      await statusOf(server, token, 'main'),
      (await server.as(token).get('/main/kv/a')).status,
    ]
    t.same(statuses, [written, 200], event_name)
  }
})
