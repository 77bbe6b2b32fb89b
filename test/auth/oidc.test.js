import { UnsecuredJWT } from 'jose'
import t from 'tap'
import { validateSettings } from '../../dist/config/validate.js'
import { ADMIN } from '../support/api.js'
import { tempDir, writeFiles } from '../support/data.js'
import { AUDIENCE, makeKey, startIssuer } from '../support/issuer.js'
import { startServer } from '../support/servers.js'

const scopes = ['read', 'write']
const ANY_JOB = [{ claims: { sub: 'job' }, scopes }]

async function start(t, rules = ANY_JOB, more = {}) {
  const issuer = await startIssuer(t)
  const auth = { tokens: [ADMIN], oidc: [{ ...issuer.settings(rules), ...more }] }
  // Each worker would fetch the keys for itself, and have a clock of its own.
  const server = await startServer(t, {
    server: { workers: 1 },
    auth,
    storage: { backend: 'memory' },
  })
  const put = async (token, prefix = '') => server.as(await token).put(`${prefix}/kv/key`, 'x')
  return { issuer, server, put, statusOf: async (...args) => (await put(...args)).status }
}

/** Moves the clock of the servers in this process. */
function skipAhead(t, ms) {
  for (const clock of [Date, performance]) {
    const now = clock.now.bind(clock)
    t.capture(clock, 'now', () => now() + ms)
  }
}

t.test('a JWT with anything wrong is 401, and says what', async (t) => {
  const { issuer, server, put } = await start(t)
  const now = Math.floor(Date.now() / 1000)
  const rsa = await makeKey('rsa', 'RS512')
  issuer.keys.push(rsa)
  const publicAsSecret = Buffer.from(JSON.stringify(issuer.keys[0].jwk))
  const good = await issuer.sign({ aud: ['other', AUDIENCE], nbf: now + 20 })
  t.equal((await put(good)).status, 200)
  t.equal((await server.put('/kv/key', 'x', { auth: `any:${good}` })).status, 200)

  const [header, , signature] = good.split('.')
  const [, otherPayload] = (await issuer.sign({ more: 1 })).split('.')
  const claims = { iss: issuer.url, aud: AUDIENCE, exp: now + 60, sub: 'job' }
  const cases = [
    [issuer.sign({ aud: 'https://other.test' }), /aud claim is wrong/],
    [issuer.sign({ aud: undefined }), /aud claim is missing/],
    [issuer.sign({ iss: `${issuer.url}/other` }), /issuer is not trusted/],
    [issuer.sign({ iss: undefined }), /issuer is not trusted/],
    [issuer.sign({ exp: undefined }), /exp claim is missing/],
    [issuer.sign({ exp: now - 1 }), /expired/],
    [issuer.sign({ nbf: now + 200 }), /nbf claim is wrong/],
    [issuer.sign({}, await makeKey('first')), /not signed by a key of its issuer/],
    [issuer.sign({}, await makeKey('unpublished')), /not signed by a key of its issuer/],
    [`${header}.${otherPayload}.${signature}`, /not signed by a key of its issuer/],
    [issuer.sign({}, rsa), /algorithm/],
    [issuer.sign({}, { kid: 'first', alg: 'HS256', privateKey: publicAsSecret }), /algorithm/],
    [new UnsecuredJWT(claims).encode(), /algorithm/],
    ['a.b.c', /unknown token/],
  ]
  const answers = await Promise.all(cases.map(([token]) => put(token)))
  for (const [at, [, text]] of cases.entries()) t.match(answers[at], { status: 401, text })
})

t.test('rules map claims to scopes, namespaces and a name', async (t) => {
  const { issuer, server, statusOf } = await start(t, [
    { claims: { repository: 'acme/app', ref: 'refs/heads/main', protected: true }, scopes },
    {
      claims: { repository: ['acme/app', 'acme/lib-*'] },
      name: '{repository}@{ref}',
      scopes,
      read_namespaces: ['main'],
      write_namespaces: ['pr/{ref}'],
    },
    { claims: { 'kubernetes.io': { namespace: 'ci' }, groups: 'builders' }, scopes },
  ])
  const job = (ref, more) => issuer.sign({ repository: 'acme/app', ref, ...more })
  const pod = (namespace) =>
    issuer.sign({ 'kubernetes.io': { namespace }, groups: ['a', 'builders'] })
  for (const [token, prefix, status] of [
    [job('refs/heads/main', { protected: 'true' }), '/main', 200],
    [job('refs/heads/main'), '/main', 403],
    [job('7/merge'), '/pr/7/merge', 200],
    [job('7/merge'), '/pr/8/merge', 403],
    [job('7', { repository: 'acme/lib-x' }), '/pr/7', 200],
    [job('7', { repository: 'evil/acme/app' }), '/pr/7', 403],
    [job('*'), '/pr/8', 403],
    [job('../main'), '/main', 403],
    [job('/'), '/pr', 403],
    [job(undefined), '/pr', 403],
    [pod('ci'), '', 200],
    [pod('web'), '', 403],
  ]) {
    t.equal(await statusOf(token, prefix), status, prefix)
  }
  const writerIn = async (namespace) => {
    const { text } = await server
      .as(ADMIN.token)
      .get(`/api/v1/entries?key=key&namespace=${namespace}`)
    return JSON.parse(text).entries[0].writer
  }
  t.same([await writerIn('main'), await writerIn('pr/7')], ['test:job', 'test:acme/lib-x@7'])
  await statusOf(job('refs/heads/main', { protected: true, sub: '€'.repeat(200) }))
  t.equal(await writerIn(''), `test:${'€'.repeat(83)}`, 'a long name is cut between characters')
})

t.test('keys are cached, and follow a rotation at once', async (t) => {
  const { issuer, statusOf } = await start(t)
  const many = (key) => Promise.all([1, 2, 3, 4, 5].map((n) => statusOf(issuer.sign({ n }, key))))
  const [first] = issuer.keys
  t.same([await many(first), issuer.fetches], [Array(5).fill(200), 1])
  issuer.keys = [await makeKey('second'), await makeKey('third')]
  t.same([await many(issuer.keys[0]), issuer.fetches], [Array(5).fill(200), 2])
  t.equal(await statusOf(issuer.sign({}, { ...issuer.keys[1], kid: undefined })), 200)
  t.same([await many(first), issuer.fetches], [Array(5).fill(401), 3], 'one fetch for them all')
})

t.test('a token that was let in is refused once it expires', async (t) => {
  const { issuer, statusOf } = await start(t)
  const token = await issuer.sign({ exp: Date.now() / 1000 + 30 })
  t.equal(await statusOf(token), 200)
  // Its verdict would still be remembered.
  skipAhead(t, 30_001)
  t.equal(await statusOf(token), 401)
})

t.test('keys can come from a file, and an unreadable source is 503', async (t) => {
  const key = await makeKey('filed')
  const dir = writeFiles(tempDir(), { keys: `\ufeff${JSON.stringify({ keys: [key.jwk] })}\r\n` })
  const filed = await start(t, ANY_JOB, { jwks_file: `${dir}/keys` })
  t.same([await filed.statusOf(filed.issuer.sign({}, key)), filed.issuer.fetches], [200, 0])
  const unused = await start(t, ANY_JOB, { jwks_file: `${dir}/keys` })
  writeFiles(dir, { keys: 'broken' })
  t.equal(await unused.statusOf(unused.issuer.sign({}, key)), 200, 'what it last held stays')
  const { issuer, statusOf } = await start(t)
  issuer.isDown = true
  t.equal(await statusOf(issuer.sign({})), 503)
})

t.test('settings that would let in too many are refused', async (t) => {
  const good = { name: 'a', issuer: 'https://a.test', audience: 'b', rules: ANY_JOB }
  for (const [change, message] of [
    [{ audience: undefined }, /audience: is missing/],
    [{ issuer: 'http://a.test' }, /must start with https/],
    [{ algorithms: ['HS256'] }, /"HS256" is not valid/],
    [{ rules: undefined }, /rules: is missing/],
    [{ rules: [{ scopes }] }, /claims: must be a table/],
    [{ rules: [{ claims: {} }] }, /claims: cannot be empty/],
    [{ rules: [{ claims: { a: 'b' }, write_namespaces: ['x'] }] }, /no effect without "write"/],
    [{ rules: [{ ...ANY_JOB[0], read_namespaces: ['x'] }] }, /say where "write" holds/],
  ]) {
    t.throws(() => validateSettings({ auth: { oidc: [{ ...good, ...change }] } }), message)
  }
  t.throws(() => validateSettings({ auth: { oidc: [good, good] } }), /of its own/)
  await t.rejects(start(t, ANY_JOB, { jwks_file: '/none' }), /jwks_file: cannot read/)
  const { auth } = validateSettings({ auth: { tokens: [{ ...ADMIN, namespaces: 'team,' }] } })
  t.same(auth.tokens[0].namespaces, ['team'])
})

t.test('cached keys outlast an outage for a day', async (t) => {
  const { issuer, statusOf } = await start(t)
  const token = await issuer.sign({ exp: Date.now() / 1000 + 3 * 86_400 })
  t.equal(await statusOf(token), 200)
  issuer.isDown = true
  skipAhead(t, 3_600_000)
  t.equal(await statusOf(token), 200)
  skipAhead(t, 24 * 3_600_000)
  t.equal(await statusOf(token), 503)
  Object.assign(issuer, { isDown: false, keys: [await makeKey('next')] })
  skipAhead(t, 60_000)
  t.equal(await statusOf(token), 401, 'and a withdrawn key stops working')
})
