// People's tokens in a server of two workers on a disk: reloads, restarts, open calls and the audit log.
import fs from 'node:fs'
import { stringify } from 'smol-toml'
import t from 'tap'
import { writeAtomically } from '../../../dist/system/atomic-file.js'
import { ADMIN } from '../../support/api.js'
import { buildOnce, EVENTS, openEvents } from '../../support/build-events.js'
import { eventually, filesIn, inLanes, MIB, tempDir, writeFiles } from '../../support/data.js'
import { codeOf, grpcClient } from '../../support/grpc.js'
import { clientOf, freePort, openRequest } from '../../support/http.js'
import {
  browserAt,
  claimsOf,
  RULES,
  rightsOf,
  signedIn,
  startProvider,
  startWithLogin,
} from '../../support/people.js'
import { spawnServer } from '../../support/servers.js'

const provider = await startProvider(t)
const WITHIN_MS = 5000

async function start(t, more = {}) {
  const [port, dir, home] = [await freePort(), tempDir(), tempDir()]
  const configOf = (login) =>
    stringify({
      server: { public_url: `http://127.0.0.1:${port}` },
      grpc: { listen: '127.0.0.1:0' },
      ...more,
      auth: { tokens: [ADMIN], ...(login && { login }) },
    })
  const { client_secret, ...login } = provider.settings({ client_secret_file: 'secret' })
  writeFiles(home, { 'config.toml': configOf(login), secret: `\ufeff"${client_secret}"\r\n` })
  const args = ['--config', `${home}/config.toml`, '--listen', `127.0.0.1:${port}`]
  const launch = () => spawnServer(t, { dir, args, env: { ARIA_CACHE_SERVER_WORKERS: '2' } })
  const server = await launch()
  const edit = (changes, mistake = '') => {
    writeAtomically(`${home}/config.toml`, configOf(changes && { ...login, ...changes }) + mistake)
    server.child.kill('SIGHUP')
  }
  return { ...server, launch, edit }
}

/** On connections of their own, which are dealt to both workers. */
const becomes = (server, token, rights) =>
  eventually(
    `the rights are ${rights}`,
    async () => {
      const client = clientOf(server.url, { token, agent: false })
      const all = await Promise.all([1, 2, 3, 4].map(() => rightsOf(client)))
      return all.every((one) => String(one) === String(rights))
    },
    WITHIN_MS,
  )

t.test('a revocation reaches every worker, ends open calls, and is logged', async (t) => {
  const server = await start(t)
  const ann = await signedIn(server, provider, claimsOf('ann', 'eng'))
  const [gone, kept] = [await ann.makeToken(), await ann.makeToken(undefined, 'kept')]
  const channels = [gone, gone, kept].map(({ token }) => grpcClient(t, server.grpcUrl, { token }))
  const streams = channels.map((grpc, n) => openEvents(grpc, `build-${n}`, { project: 'main' }))
  for (const stream of streams) await stream.send(EVENTS.started({ user: 'root' }))
  const headers = { authorization: `Bearer ${gone.token}`, 'content-length': MIB }
  const upload = await openRequest(server.url, 'PUT', '/kv/late', headers)
  upload.write(Buffer.alloc(MIB - 1))
  t.equal((await buildOnce(kept.client, 'build-0', Boolean)).user, 'ann@example.com')
  await becomes(server, gone.token, [200, 200])

  await ann.api('DELETE', `tokens/${gone.id}`)
  await becomes(server, gone.token, [401, 401])
  t.same(await Promise.all(streams.slice(0, 2).map(({ ended }) => ended)), [
    'UNAVAILABLE',
    'UNAVAILABLE',
  ])
  for (const grpc of channels.slice(0, 2))
    t.equal(await codeOf(grpc.call('GetCapabilities')), 'UNAUTHENTICATED')
  await eventually(
    'the upload is refused',
    () => upload.received.startsWith('HTTP/1.1 503'),
    WITHIN_MS,
  )
  upload.end('x')
  t.equal((await kept.client.get('/kv/late')).status, 404)
  t.equal(await streams[2].end(), 'OK')

  await eventually(
    'the use is noted',
    async () => (await ann.api('GET', 'tokens')).json.tokens[0].lastUsedMs,
  )
  const admin = server.as(ADMIN.token)
  t.match((await admin.get('/api/v1/usage/credentials')).text, 'ann@example.com')
  await admin.put(`/api/v1/people/${ann.personId}/shut-out`, '')
  await becomes(server, kept.token, [401, 401])
  await ann.signIn(claimsOf('ann', 'eng'))
  const audit = () => server.logs().flatMap(({ audit, by, msg }) => (audit ? `${by} ${msg}` : []))
  await eventually('all is logged', () => audit().length === 6)
  t.same(audit(), [
    ...['signed in', 'made a token', 'made a token', 'revoked a token'].map(
      (one) => `ann@example.com ${one}`,
    ),
    'operator shut a person out',
    'anonymous refused a sign-in',
  ])
  t.notMatch(server.output(), /aria_user_|aria_session_|client-secret/)
})

t.test('tokens are stored as hashes, and they and their ends outlast a kill', async (t) => {
  const server = await start(t, { builds: { retention: '0s' } })
  const [ann, bob] = await Promise.all(
    ['ann', 'bob'].map((one) => signedIn(server, provider, claimsOf(one, 'eng'))),
  )
  const tokens = [await ann.makeToken(), await ann.makeToken(), await bob.makeToken()]
  await ann.api('DELETE', `tokens/${tokens[1].id}`)
  await server.as(ADMIN.token).put(`/api/v1/people/${bob.personId}/shut-out`, '')
  t.match((await ann.api('GET', 'builds')).text, 'builds.retention is 0s')
  await server.stop('SIGKILL')
  const stored = filesIn(server.dir)
    .filter((file) => /database/.test(file))
    .map((file) => fs.readFileSync(file))
  t.ok(stored.some((bytes) => bytes.includes('ann@example.com')))
  t.notOk(stored.some((bytes) => bytes.includes('aria_user_') || bytes.includes('aria_session_')))
  await server.launch()
  const statuses = await Promise.all(tokens.map(async ({ client }) => (await rightsOf(client))[0]))
  t.same(statuses, [200, 401, 401])
  t.equal((await ann.api('GET', 'session')).status, 200)
  t.equal((await bob.signIn(claimsOf('bob', 'eng'))).status, 403)
})

t.test('tokens follow the rules of each reload, also of one with a mistake', async (t) => {
  const server = await start(t)
  const ann = await signedIn(server, provider, claimsOf('ann', 'eng'))
  const { token } = await ann.makeToken()
  const TYPO = '\n[log]\nlevle = "info"\n'
  const onlyReading = { rules: RULES.slice(2) }
  const stream = openEvents(grpcClient(t, server.grpcUrl, { token }), 'build')
  await stream.send(EVENTS.started({}))
  for (const [changes, rights] of [
    [onlyReading, [403, 200]],
    [{ rules: RULES.slice(0, 1) }, [403, 403]],
    [{ issuer: 'https://other.example.com' }, [401, 401]],
    [undefined, [401, 401]],
    [{ token_lifetime: '1s' }, [401, 401]],
  ]) {
    for (const mistake of ['', TYPO]) {
      server.edit({})
      await becomes(server, token, [200, 200])
      server.edit(changes, mistake)
      await t.resolves(becomes(server, token, rights), JSON.stringify(changes) + mistake)
    }
  }
  t.equal(await stream.ended, 'UNAVAILABLE')
  server.edit({})
  await becomes(server, token, [200, 200])
  server.edit({ token_lifetme: '1s' })
  await eventually('the reload fails', async () => (await server.metric('reload_failing')) === 1)
  await t.resolves(becomes(server, token, [200, 200]), 'a mistake alone takes nothing away')
})

t.test('lists come in pages, a person’s tokens are limited, and a token expires', async (t) => {
  const server = await startWithLogin(t, provider, { server: { base_path: '/cache' } })
  const ann = browserAt(server, provider)
  t.equal(
    (await ann.signIn(claimsOf('ann'), { next: '/ui/' })).headers.location,
    `${server.url}/cache/ui/`,
  )
  await inLanes(1, 1000, () => ann.makeToken())
  t.match(await ann.api('POST', 'tokens', { name: 'a' }), { status: 409, text: /at most 1000/ })
  const ids = new Set()
  for (let cursor = ''; cursor !== null; ) {
    const { json } = await ann.api('GET', `tokens?cursor=${cursor}`)
    for (const { id } of json.tokens) ids.add(id)
    cursor = json.next
  }
  t.equal(ids.size, 1000)
  t.equal((await ann.api('GET', 'tokens?cursor=x')).status, 400)

  const brief = await startWithLogin(t, provider, { login: { token_lifetime: '2s' } })
  const { client, expiresMs } = await (
    await signedIn(brief, provider, claimsOf('ann', 'eng'))
  ).makeToken()
  await eventually('it expires', async () => /has expired/.test((await client.get('/kv/a')).text))
  t.ok(Date.now() >= expiresMs)
})

t.test('behind TLS, cookies are secure and bound to the host', async (t) => {
  const public_url = 'https://cache.example.com'
  const server = await startWithLogin(t, provider, {
    server: { public_url },
    auth: { anonymous: 'read' },
  })
  const browser = browserAt(server, provider, public_url)
  const { headers } = await browser.signIn(claimsOf('ann', 'eng'))
  t.equal(headers.location, `${public_url}/ui/`)
  t.match(headers['set-cookie'][0], /^__Host-.*; Path=\/; .*Secure$/)
  await browser.makeToken()
  await server
    .as(ADMIN.token)
    .put(`/api/v1/people/${(await browser.api('GET', 'session')).json.personId}/shut-out`, '')
  t.ok(
    (await browser.api('GET', 'overview')).json.viewer.isAnonymous,
    'an ended session counts as none',
  )
})
