// `aria-cache login`, and the commands that then use its token.
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import t from 'tap'
import { ADMIN } from '../../support/api.js'
import { FRONTS, project } from '../../support/client.js'
import { eventually, tempDir, writeFiles } from '../../support/data.js'
import { freePort } from '../../support/http.js'
import { startIssuer } from '../../support/issuer.js'
import { askHelper, githubJob, startLogin } from '../../support/login.js'
import {
  claimsOf,
  rightsOf,
  signedIn,
  startProvider,
  startWithLogin,
} from '../../support/people.js'
import { CLI, launch, runCli, startServer, whenListening } from '../../support/servers.js'

const provider = await startProvider(t)
const server = await startWithLogin(t, provider)
const SERVICE = '/build.bazel.remote.execution.v2.Capabilities'
const grpcUri = ({ grpcUrl }) => grpcUrl.replace('grpc', 'https') + SERVICE

/** Resolves to the variables of a machine on which the person has logged in. */
async function loggedIn(t, claims, { at = server, url = at.url, env = { HOME: tempDir() } } = {}) {
  const browser = await signedIn(at, provider, claims)
  const login = await startLogin(t, url, env)
  await browser.api('POST', 'login/confirm', { code: login.code })
  t.equal(await login.exited, 0, login.stderr)
  return env
}

/** A server that notes the credentials that it is sent. */
async function startStranger(t) {
  const seen = []
  const stranger = http.createServer(({ headers }, response) => {
    seen.push(headers.authorization)
    response.writeHead(404).end()
  })
  await once(stranger.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => stranger.close().closeAllConnections())
  return { url: `http://127.0.0.1:${stranger.address().port}`, seen }
}

t.test('login opens a browser, keeps the token to itself, and asks only once', async (t) => {
  const HOME = writeFiles(tempDir(), { browser: '#!/bin/sh\necho "$1" >"$HOME/opened"\n' })
  fs.chmodSync(`${HOME}/browser`, 0o755)
  const env = { HOME, BROWSER: `${HOME}/browser` }
  await loggedIn(t, claimsOf('ann', 'eng'), { url: `${server.url}/pr/1/`, env })
  t.match(fs.readFileSync(`${HOME}/opened`, 'utf8'), /\/ui\/login\?code=\w{4}-\w{4}\n$/)
  t.equal(fs.statSync(`${HOME}/.config/aria-cache/logins.json`).mode & 0o777, 0o600)
  for (const args of [[], [`${server.url}/ui/builds`]])
    t.match(
      (await runCli(['login', ...args], { env })).stdout,
      /^Already signed in .* as ann@example.com/,
    )

  const { token } = await askHelper(server.url, env)
  t.match((await runCli(['logout'], { env })).stdout, /Signed out/)
  t.same(await rightsOf(server.as(token)), [401, 401])
  t.match((await askHelper(server.url, env)).stderr, `Run \`aria-cache login ${server.url}\``)
})

t.test('a code that no command has, and a server without sign-in, are named', async (t) => {
  const ann = await signedIn(server, provider, claimsOf('ann', 'eng'))
  t.match(await ann.api('POST', 'login/confirm', { code: 'AAAA-AAAA' }), {
    status: 404,
    text: /is waiting/,
  })
  const plain = await startServer(t, { storage: { backend: 'memory' } })
  t.match(await runCli(['login', plain.url]), { code: 2, stderr: /has no \[auth.login\]/ })
})

t.test('the commands use the token, for that server alone', async (t) => {
  const env = await loggedIn(t, claimsOf('boss', 'ops'))
  const stranger = await startStranger(t)
  const line = '--cache-trust-declared --input in --output out -- cp in out'
  for (const [name, front] of Object.entries(FRONTS)) {
    const at = (url) => project({ in: name }, { ...env, ARIA_CACHE_REMOTE: `${url}/team` }, front)
    const first = at(server.url)
    await first.run(line)
    t.equal((await first.cli(['flush'])).code, 0)
    t.equal((await at(server.url).run(line)).outcome, 'remote hit', name)
    await at(stranger.url).run(line)
  }
  const purge = (url) =>
    runCli(['purge', '--url', url, '--writer', 'boss@example.com', '--dry-run', '--json'], { env })
  t.match((await purge(server.url)).stdout, /"matched": ?[1-9]/)
  await purge(stranger.url)

  const xcode = async (more) => {
    const variables = {
      ...env,
      ARIA_CACHE_LOCAL: tempDir(),
      ARIA_CACHE_REMOTE: server.url,
      ...more,
    }
    const front = await whenListening(
      t,
      launch(process.execPath, [CLI, 'xcode'], { env: variables }),
    )
    return (await front.get('/kv/far')).status
  }
  await server.as((await askHelper(server.url, env)).token).put('/kv/far', 'x')
  t.equal(await xcode(), 200)
  await xcode({ ARIA_CACHE_UPSTREAM_URL: stranger.url })
  t.ok(stranger.seen.length > 3)
  t.same([...new Set(stranger.seen)], [undefined])
})

t.test('token list and revoke are for one’s own, or anybody’s for an admin', async (t) => {
  const env = await loggedIn(t, claimsOf('cat', 'eng'))
  const dan = await (await signedIn(server, provider, claimsOf('dan', 'eng'))).makeToken(
    ['read'],
    '\u202elaptop',
  )
  const asAdmin = { ARIA_CACHE_URL: server.url, ARIA_CACHE_AUTH_TOKEN: ADMIN.token }
  const token = (variables, ...args) => runCli(['token', ...args], { env: variables })
  const own = (await token(env, 'list')).stdout.trim().split('\n')
  t.match(own, [/^ID +PERSON/, /cat@example.com +all .* aria-cache login on /])
  t.equal(own.length, 2)
  t.match(await token(env, 'revoke', dan.id), { code: 2, stderr: /no token with this id/ })
  t.match(
    (await token(env, 'revoke', '--person', 'dan@example.com')).stderr,
    /lacks the admin scope/,
  )
  const listed = await token(asAdmin, 'list', '--json', '--person', 'dan@example.com')
  t.match(JSON.parse(listed.stdout).tokens, [{ id: dan.id, scopes: ['read'] }])
  t.equal((await token(asAdmin, 'revoke', dan.id)).code, 0)
  t.same(await rightsOf(dan.client), [401, 401])
  t.match((await token(asAdmin, 'revoke', '--person', 'nobody')).stderr, /nobody has signed in as/)
  t.match(
    (await token(asAdmin, 'revoke', '--person', 'cat@example.com')).stdout,
    /Shut cat@example.com out/,
  )
  t.match((await token(env, 'list')).stderr, /401.*aria-cache login/)
})

t.test('the helper gives each server its own token, and strangers none', async (t) => {
  const other = await startWithLogin(t, provider, {
    server: { base_path: '/cache' },
    grpc: { listen: '127.0.0.1:0', public_url: 'grpcs://rpc.example.com' },
  })
  const env = await loggedIn(t, claimsOf('eve', 'eng'))
  await loggedIn(t, claimsOf('eve', 'eng'), { at: other, url: `${other.url}/cache/main`, env })
  const [own, others] = [
    await askHelper(`${server.url}/main`, env),
    await askHelper(`${other.url}/cache`, env),
  ]
  t.same(
    [await rightsOf(server.as(own.token)), await rightsOf(other.as(others.token))],
    [
      [200, 200],
      [200, 200],
    ],
  )
  t.match(own.expires, /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/)
  t.ok(Date.parse(own.expires) <= Date.now() + 60_000)
  for (const [uri, token] of [
    [grpcUri(server), own.token],
    [`https://rpc.example.com/google.devtools.build.v1.PublishBuildEvent`, others.token],
    [grpcUri(other), undefined],
    [`${other.url}/cachet`, undefined],
    [server.url.replace('http', 'https'), undefined],
    [grpcUri(server).replace(SERVICE, '/file.zip'), undefined],
    ['https://example.com/archive.zip', undefined],
  ])
    t.equal((await askHelper(uri, env)).token, token, uri)

  const file = `${env.HOME}/.config/aria-cache/logins.json`
  fs.writeFileSync(
    file,
    fs.readFileSync(file, 'utf8').replace(/"expiresMs": \d+/, '"expiresMs": 1'),
  )
  t.match((await askHelper(server.url, env)).stderr, /has expired. Run `aria-cache login/)
  fs.writeFileSync(file, '{"logins": [null')
  t.match((await askHelper(server.url, env)).stderr, /nobody is signed in/)
})

t.test('in CI the helper exchanges the job’s token', async (t) => {
  const [issuer, port] = [await startIssuer(t), await freePort()]
  const audience = `http://127.0.0.1:${port}`
  const rules = [{ claims: { sub: 'job' }, scopes: ['read', 'write'] }]
  const cache = await startServer(t, {
    storage: { backend: 'memory' },
    server: { listen: `127.0.0.1:${port}` },
    grpc: { listen: '127.0.0.1:0' },
    auth: { oidc: [{ ...issuer.settings(rules), audience }] },
  })
  const github = await githubJob(t, issuer)
  const jwt = await issuer.sign({ aud: audience })
  const named = { ARIA_CACHE_URL: cache.url }
  for (const [uri, env] of [
    [`${cache.url}/main`, github],
    [grpcUri(cache), { ...github, ...named }],
    [grpcUri(cache), { ...github, ARIA_CACHE_REMOTE: `${cache.url}/main` }],
    [grpcUri(cache), { ARIA_CACHE_AUTH_TOKEN: jwt }],
  ]) {
    const { token, stderr } = await askHelper(uri, env)
    t.match(token, /^aria_job_/, stderr)
    t.same(await rightsOf(cache.as(token)), [200, 200])
  }
  t.equal(
    (await askHelper(grpcUri(cache), { ...named, ARIA_CACHE_AUTH_TOKEN: 'static' })).token,
    'static',
  )
  t.match(
    (await askHelper(cache.url, await githubJob(t, issuer, { sub: 'fork' }))).stderr,
    /no rule matches/,
  )

  const stranger = await startStranger(t)
  for (const env of [
    { ...github, ...named },
    { ...github, ARIA_CACHE_AUDIENCE: 'cache' },
    { ARIA_CACHE_AUTH_TOKEN: jwt },
    { ARIA_CACHE_AUTH_TOKEN: 'static' },
    { ...named, ARIA_CACHE_AUTH_TOKEN: 'static' },
  ])
    for (const uri of [stranger.url, stranger.url.replace('http', 'https') + SERVICE])
      t.match((await askHelper(uri, env)).stderr, /nobody is signed in/, Object.keys(env).join())
  t.same(stranger.seen, [])

  await cache.close()
  const { token } = await eventually('it answers', () =>
    askHelper(grpcUri(cache), { ...github, ...named }),
  )
  t.match(token, /^eyJ/, 'a server that is down fails no build')
})
