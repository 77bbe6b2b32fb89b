// From a real provider, through Chromium and the command line, to Bazel and two replicas on PostgreSQL.
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import t from 'tap'
import { ADMIN } from '../support/api.js'
import { ACTIONS, bazelWorkspace, needsBazel } from '../support/bazel.js'
import { startBrowser } from '../support/browser.js'
import { eventually, sha256, tempDir } from '../support/data.js'
import { freePort } from '../support/http.js'
import { startIssuer } from '../support/issuer.js'
import { askHelper, githubJob, HELPER, startLogin } from '../support/login.js'
import { importTool, needsNpmTools } from '../support/npm-tools.js'
import { CLIENT, claimsOf, RULES, rightsOf } from '../support/people.js'
import { needsPostgres, startPostgres } from '../support/postgres.js'
import { startS3 } from '../support/s3.js'
import { startServer } from '../support/servers.js'

const PEOPLE = {
  ann: claimsOf('ann'),
  boss: claimsOf('boss', 'ops'),
  stranger: { ...claimsOf('stranger'), email_verified: false },
}
const skip = needsPostgres.skip || needsBazel().skip || needsNpmTools('chromium').skip

/** On `localhost`, which is another site than the cache's. Its own form would load fonts from outside. */
async function startOidcProvider(t, cacheUrl) {
  const { default: Provider } = await importTool('oidc-provider')
  const port = await freePort()
  const url = `http://localhost:${port}`
  const provider = new Provider(url, {
    clients: [{ ...CLIENT, redirect_uris: [`${cacheUrl}/auth/callback`] }],
    claims: {
      openid: ['sub'],
      email: ['email', 'email_verified'],
      profile: ['name'],
      groups: ['groups'],
    },
    findAccount: (_, accountId) => ({ accountId, claims: () => PEOPLE[accountId] }),
    pkce: { required: () => true },
    features: { devInteractions: { enabled: false } },
  })
  const serve = provider.callback()
  const server = http.createServer(async (request, response) => {
    const { pathname, searchParams } = new URL(request.url, url)
    if (pathname === '/favicon.ico') return response.writeHead(204).end()
    if (!pathname.startsWith('/interaction/')) return serve(request, response)
    const accountId = searchParams.get('login')
    if (!accountId)
      return response
        .writeHead(200, { 'content-type': 'text/html' })
        .end('<form><input name="login"></form>')
    const { params } = await provider.interactionDetails(request, response)
    const grant = new provider.Grant({ accountId, clientId: params.client_id })
    grant.addOIDCScope(params.scope)
    const result = { login: { accountId }, consent: { grantId: await grant.save() } }
    await provider.interactionFinished(request, response, result)
  })
  await once(server.listen(port, '127.0.0.1'), 'listening')
  const stop = () => server.close().closeAllConnections()
  t.teardown(stop)
  return { url, stop }
}

t.test('a new person signs in, builds under their name, and is shut out', { skip }, async (t) => {
  const port = await freePort()
  const url = `http://127.0.0.1:${port}`
  const [provider, issuer] = [await startOidcProvider(t, url), await startIssuer(t)]
  const [postgres, s3, open] = [await startPostgres(t), await startS3(t), await startBrowser(t)]
  const download = Buffer.from('downloaded')
  const origin = http.createServer((_, response) => response.end(download))
  await once(origin.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => origin.close())
  const originUrl = `http://127.0.0.1:${origin.address().port}`
  const jobs = issuer.settings([{ claims: { sub: 'job' }, scopes: ['read', 'write'] }])
  const settings = {
    storage: { backend: 's3', s3: s3.settings },
    database: { url: await postgres.newDatabase() },
    grpc: { listen: '127.0.0.1:0' },
    assets: { allow: [`${originUrl}/*`] },
    auth: {
      tokens: [{ ...ADMIN, scopes: ['read', 'write', 'admin'] }],
      oidc: [{ ...jobs, audience: url }],
      login: { issuer: provider.url, ...CLIENT, rules: RULES },
    },
  }
  const replicas = [
    await startServer(t, {
      ...settings,
      server: { listen: `127.0.0.1:${port}`, public_url: url, workers: 2 },
    }),
    await startServer(t, { ...settings, server: { public_url: url } }),
  ]
  const [{ grpcUrl }] = replicas
  async function signIn(name, page = `${url}/ui/`) {
    const tab = await open(t, page)
    await tab.click('#provider')
    await tab.fill('[name=login]', name)
    await tab.keyboard.press('Enter')
    await tab.waitForURL(`${url}/**`)
    return tab
  }
  const problemsOf = (tab) => tab.problems.filter((one) => !one.startsWith(provider.url))

  const stranger = await signIn('stranger')
  t.match(await stranger.words('[role=alert]'), /no rule of this cache gives login:stranger access/)
  t.same(await stranger.flaws('refused'), [])

  const rule = (n) =>
    `genrule(name = "r${n}", srcs = ["@far//:file"], outs = ["${n}"], cmd = "cat $< >$@; echo ${n} >>$@")`
  const files = {
    'MODULE.bazel': 'use_repo_rule("//:far.bzl", "far")(name = "far")',
    'far.bzl': `def _far(ctx):
    ctx.download("${originUrl}/file", "file", sha256 = "${sha256(download)}")
    ctx.file("BUILD", 'exports_files(["file"])')
far = repository_rule(implementation = _far)`,
    BUILD: Array.from({ length: ACTIONS }, (_, n) => rule(n)).join('\n'),
    '.bazelrc': `common --credential_helper=127.0.0.1=aria-credential-helper
      common --remote_cache=${grpcUrl} --experimental_remote_downloader=${grpcUrl} --repository_cache=
      build --bes_backend=${grpcUrl} --bes_results_url=${url}/ui/builds/`.replace(/^ +/gm, ''),
  }
  // Bazel's server gives the helper for events the variables of its first command, so each has its own.
  const [unknown, runner, workspace] = [1, 2, 3].map(() => bazelWorkspace(t, 9, files))
  const bin = tempDir()
  fs.symlinkSync(HELPER, `${bin}/aria-credential-helper`)
  const PATH = `${bin}:${process.env.PATH}`
  const HOME = tempDir()

  const nobody = await unknown.build([], { PATH, HOME })
  t.not(nobody.code, 0)
  t.match(nobody.log, /nobody is signed in to 127.0.0.1:\d+. Run `aria-cache login/)
  const ci = await runner.build([], {
    PATH,
    ARIA_CACHE_URL: url,
    ...(await githubJob(t, issuer)),
  })
  t.equal(ci.code, 0, ci.log)
  origin.close().closeAllConnections()

  const login = await startLogin(t, url, { HOME })
  const ann = await signIn('ann', `${login.page}?code=${login.code}`)
  t.equal(await ann.inputValue('#code'), login.code)
  t.same(await ann.flaws('confirm'), [])
  await ann.click('text="Confirm"')
  await ann.says('#confirmed', 'is now signed in as ann@example.com')
  t.equal(await login.exited, 0)

  const own = await workspace.build([], { PATH, HOME })
  t.equal(own.code, 0, own.log)
  t.match(own.log, `${ACTIONS} remote cache hit`)
  await ann.goto(`${url}/ui/builds?user=ann@example.com`)
  await ann.click(`a[href$="${own.id}"]`)
  await ann.says('main', 'ann@example.com')
  t.equal(await ann.locator(`a[href$="${ci.id}"]`).count(), 0)

  await ann.goto(`${url}/ui/`)
  await ann.locator('#set-up').evaluate((card) => card.toggleAttribute('open', true))
  await ann.click('#fill-token')
  await ann.says('#snippet', 'export CACHE_TOKEN=aria_user_')
  const [filled] = /aria_user_\S+/.exec(await ann.words('#snippet'))
  await ann.click('nav >> text=Tokens')
  await ann.fill('#token-name', '<b>laptop')
  await ann.click('text="Make"')
  const made = await ann.words('#made-token')
  t.equal((await replicas[1].as(made).get('/kv/probe')).status, 404)
  await ann.says('#own-tokens', '<b>laptop')
  t.same(await ann.flaws('tokens'), [])
  await ann.click('[aria-label="Revoke <b>laptop"]')
  await ann.locator('#own-tokens >> text=<b>laptop').waitFor({ state: 'detached' })
  t.equal(await ann.evaluate(() => document.cookie), '')
  t.same(problemsOf(ann), [])

  await ann.goto(`${replicas[1].url}/healthz`)
  const forged = ann.waitForResponse(`${url}/api/v1/tokens`)
  await ann.evaluate((to) => {
    void fetch(to, {
      method: 'POST',
      mode: 'no-cors',
      credentials: 'include',
      body: '{"name":"x"}',
    })
  }, `${url}/api/v1/tokens`)
  t.equal((await forged).status(), 403, 'a page on another port cannot act for her')
  await ann.goto(`${url}/ui/tokens`)

  const boss = await signIn('boss', `${url}/ui/tokens`)
  await boss.says('#all-tokens', 'aria-cache login on')
  t.same(await boss.flaws('people'), [])
  provider.stop()
  const tokens = [(await askHelper(url, { HOME })).token, filled]
  const statuses = () =>
    Promise.all(
      replicas.flatMap((one) =>
        tokens.map(async (token) => (await one.as(token).get('/kv/probe')).status),
      ),
    )
  t.same(await statuses(), [404, 404, 404, 404])

  await postgres.stop()
  await eventually('it is noticed', async () => (await replicas[1].metric('database_up')) === 0)
  t.equal(
    (await replicas[1].as(filled).get('/kv/probe')).status,
    404,
    'a token that was checked works on',
  )
  t.same(await rightsOf(replicas[1].as(ADMIN.token), 'other'), [200, 200])
  t.same(await rightsOf(replicas[1].as(await issuer.sign({ aud: url })), 'other'), [200, 200])
  t.equal((await replicas[1].as(`aria_user_${'a'.repeat(43)}`).get('/api/v1/session')).status, 503)
  await postgres.start()
  for (const one of replicas)
    await eventually('it is back', async () => (await one.metric('database_up')) === 1)

  await boss.reload()
  await boss.click('[aria-label="Shut out ann@example.com"]')
  await boss.says('#people', 'Shut out on')
  await eventually(
    'both refuse her',
    async () => (await statuses()).every((one) => one === 401),
    5000,
  )
  await ann.click('nav >> text=Builds')
  await ann.waitForSelector('#sign-in')
  t.same(await ann.flaws('sign-in'), [])
  await ann.signIn(ADMIN.token)
  await ann.says('#account', 'Signed in as operator')
  t.match((await workspace.build([], { PATH, HOME })).log, /UNAUTHENTICATED/)
  await boss.click('text=Sign out')
  await boss.waitForSelector('#sign-in')
  t.same(
    problemsOf(boss).filter((one) => !/status of 503/.test(one)),
    [],
  )
})
