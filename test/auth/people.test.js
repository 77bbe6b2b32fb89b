import t from 'tap'
import { validateSettings } from '../../dist/config/validate.js'
import { ADMIN } from '../support/api.js'
import { makeKey } from '../support/issuer.js'
import {
  browserAt,
  claimsOf,
  RULES,
  rightsOf,
  signedIn,
  startProvider,
  startWithLogin,
} from '../support/people.js'

const provider = await startProvider(t)
const TEAM_ADMIN = { name: 'team', token: 'team', scopes: ['admin'], namespaces: ['team'] }
const server = await startWithLogin(t, provider, { auth: { tokens: [ADMIN, TEAM_ADMIN] } })
const as = (...who) => signedIn(server, provider, claimsOf(...who))
const newBrowser = () => browserAt(server, provider)
const isSignedIn = async (browser) => (await browser.api('GET', 'session')).status === 200
const admin = server.as(ADMIN.token)
const jsonAt = async (client, route) => JSON.parse((await client.get(`/api/v1/${route}`)).text)

t.test('a person signs in by the code flow, and gets the rights of the first rule', async (t) => {
  const browser = newBrowser()
  const { status, headers } = await browser.signIn(claimsOf('ann', 'eng'), {
    next: 'builds?user=a',
  })
  t.same([status, headers.location], [302, `${server.url}/ui/builds?user=a`])
  t.match(headers['set-cookie'][0], /=aria_session_.*; HttpOnly; SameSite=Lax$/)
  t.has(provider.asked.at(-1), {
    scope: 'openid email profile groups',
    code_challenge_method: 'S256',
  })
  t.has((await browser.api('GET', 'overview')).json.viewer, {
    name: 'ann@example.com',
    isInSession: true,
    grants: { read: ['*'], write: ['*'] },
  })
  t.equal((await browser.send('GET', '/kv/a')).status, 401, 'the cookie opens no entry')
  const [secret] = browser.jar.values()
  t.equal((await server.as(secret).get('/kv/a')).status, 401, 'and is no token')
  const kept = new Map(browser.jar)
  await browser.api('DELETE', 'session')
  t.equal(browser.jar.size, 0)
  for (const pair of kept) browser.jar.set(...pair)
  t.notOk(await isSignedIn(browser), 'signing out ends the session itself')
})

t.test('an answer that is not right for this sign-in gives no session', async (t) => {
  const claims = claimsOf('bob', 'eng')
  const changed = (name, value) => async (browser) => {
    const url = new URL(await browser.setOut(claims))
    url.searchParams.set(name, value(url.searchParams.get(name)))
    return browser.send('GET', url.href)
  }
  const withToken = (idToken) => (browser) => browser.signIn(claims, { idToken })
  const key = await makeKey('first', 'RS256')
  const attempts = {
    state: [changed('state', (state) => `${state}x`), /state/],
    'unknown state': [changed('state', () => 'other'), /another browser/],
    nonce: [withToken({ nonce: 'other' }), /nonce/],
    audience: [withToken({ aud: 'other' }), /aud/],
    issuer: [withToken({ iss: 'https://other.example.com' }), /iss/],
    'issuer in the query': [changed('iss', () => 'https://other.example.com'), /iss/],
    expiry: [withToken({ exp: 1 }), /exp/],
    subject: [withToken({ sub: 'other' }), /sub/],
    signature: [(browser) => browser.signIn(claims, { key }), /signature/],
    'text from the link': [changed('error', () => '<b>call us</b>'), /^(?!.*call us)/s],
    "another browser's": [
      async (browser) => browser.send('GET', await newBrowser().setOut(claims)),
      /another browser/,
    ],
    "another browser's code": [
      async (browser) => {
        const code = new URL(await newBrowser().setOut(claims)).searchParams.get('code')
        return changed('code', () => code)(browser)
      },
      /invalid_grant/,
    ],
    'a used code': [
      async (browser) => {
        const url = await browser.setOut(claims)
        const other = newBrowser()
        for (const pair of browser.jar) other.jar.set(...pair)
        t.equal((await other.send('GET', url)).status, 302)
        return browser.send('GET', url)
      },
      /invalid_grant/,
    ],
  }
  for (const [name, [attempt, cause]] of Object.entries(attempts)) {
    const browser = newBrowser()
    const { status, text } = await attempt(browser)
    t.same([status, await isSignedIn(browser)], [400, false], name)
    t.match(/role="alert">(.*)/.exec(text)[1], cause)
  }
})

t.test('the way back leads only to our own pages', async (t) => {
  const elsewhere = [
    'https://evil.example/ui/',
    '//evil.example',
    '/\\evil.example',
    '../kv/a',
    '%2e%2e/kv/a',
  ]
  for (const next of [
    ...elsewhere,
    'javascript:alert(1)',
    `${server.url}.evil.example/ui/`,
    'http://[',
  ]) {
    const { headers } = await newBrowser().signIn(claimsOf('ann', 'eng'), { next })
    t.equal(headers.location, `${server.url}/ui/`, next)
  }
})

t.test('a person whom no rule matches is told so, and an email must be verified', async (t) => {
  const { email_verified: _, ...unsaid } = claimsOf('eve')
  for (const [claims, how] of [
    [{ ...unsaid, email_verified: false }],
    [{ ...unsaid, email_verified: 'false' }],
    [unsaid, { idToken: { email: 'eve@elsewhere.example', email_verified: true } }],
    [{ sub: '<i>', email_verified: true }, { idToken: { email: 'eve@example.com' } }],
    [{ ...claimsOf('eve'), groups: undefined }, { idToken: { _claim_names: { groups: 'src1' } } }],
  ]) {
    const { status, text } = await newBrowser().signIn(claims, how)
    t.equal(status, 403)
    t.match(text, /no rule of this cache gives [^<]+ access/)
  }
  t.notMatch((await admin.get('/api/v1/people')).text, /eve/, 'and is not kept')
  const poser = { sub: 'p', preferred_username: 'ann@example.com', groups: ['eng'] }
  const browser = await signedIn(server, provider, poser)
  t.equal((await browser.api('GET', 'session')).json.name, 'login:ann@example.com')
})

t.test('a change must come from our own origin', async (t) => {
  const browser = await as('cat', 'ops')
  const { id } = await browser.makeToken()
  for (const headers of [
    {},
    { origin: 'null' },
    { origin: 'https://evil.example' },
    { origin: 'http://127.0.0.1:1' },
    { origin: server.url, 'sec-fetch-site': 'same-site' },
  ]) {
    for (const route of [
      'POST tokens',
      `DELETE tokens/${id}`,
      'POST purge',
      'POST login/confirm',
      'DELETE session',
    ]) {
      const [method, path] = route.split(' ')
      const { status, text } = await browser.send(method, `/api/v1/${path}`, { headers })
      t.same([status, /only the pages at/.test(text)], [403, true], route)
    }
  }
})

t.test('tokens are their owner’s alone, and have no more rights than the owner', async (t) => {
  const [dan, fay] = [await as('dan', 'eng'), await as('fay')]
  const [whole, reading] = [await dan.makeToken(), await dan.makeToken(['read'], 'reader')]
  t.same(
    [await rightsOf(whole.client), await rightsOf(reading.client)],
    [
      [200, 200],
      [403, 200],
    ],
  )
  t.equal((await jsonAt(admin, 'entries?key=/kv/probe')).entries[0].writer, 'dan@example.com')
  t.equal((await fay.api('POST', 'tokens', { name: 'a', scopes: ['write'] })).status, 403)
  for (const body of [
    {},
    { name: 'a\nb' },
    { name: 'a', scopes: [] },
    { name: 'a', scope: ['read'] },
  ])
    t.equal((await fay.api('POST', 'tokens', body)).status, 400)
  const minting = await whole.client.send('POST', '/api/v1/tokens', { body: '{"name":"a"}' })
  t.equal(minting.status, 403, 'a token makes no token')

  const listed = await dan.api('GET', 'tokens')
  t.same(listed.json.tokens.map(({ name }) => name).sort(), ['laptop', 'reader'])
  t.notMatch(listed.text, /aria_user_/)
  t.same((await fay.api('GET', 'tokens')).json.tokens, [])
  t.equal((await fay.api('GET', `tokens?person=${dan.personId}`)).status, 403)
  t.equal((await fay.api('DELETE', `tokens/${whole.id}`)).status, 404)
  t.equal((await server.as('team').delete(`/api/v1/tokens/${whole.id}`)).status, 403)

  await dan.signIn(claimsOf('dan'))
  t.same(await rightsOf(whole.client), [403, 200], 'a sign-in brings the groups up to date')
  t.equal((await dan.api('DELETE', `tokens/${whole.id}`)).status, 200)
  t.same(
    [await rightsOf(whole.client), await rightsOf(reading.client)],
    [
      [401, 401],
      [403, 200],
    ],
  )
  t.equal((await dan.signIn({ sub: 'dan' })).status, 403)
  t.same(await rightsOf(reading.client), [403, 403], 'even one that is refused')
})

t.test('an admin of all namespaces shuts a person out, and lets them in again', async (t) => {
  const [gil, boss] = [await as('gil', 'eng'), await as('boss', 'ops')]
  const { client } = await gil.makeToken()
  t.same(await rightsOf(client), [200, 200])
  t.ok(
    (await boss.api('GET', 'tokens')).json.tokens.some(
      ({ person }) => person === 'gil@example.com',
    ),
  )
  const route = `people/${gil.personId}/shut-out`
  t.equal((await gil.api('PUT', route)).status, 403)
  t.equal((await server.as('team').put(`/api/v1/${route}`, '')).status, 403)
  t.equal((await server.as('team').get('/api/v1/people')).status, 403)
  t.equal((await boss.api('PUT', `people/${boss.personId}/shut-out`)).status, 400)
  t.equal((await boss.api('PUT', route)).status, 200)
  t.same([await rightsOf(client), await isSignedIn(gil)], [[401, 401], false])
  t.match((await gil.signIn(claimsOf('gil', 'eng'))).text, /an admin has shut gil@example.com out/)
  t.equal((await boss.api('DELETE', route)).status, 200)
  t.equal((await gil.signIn(claimsOf('gil', 'eng'))).status, 302)
  t.same(await rightsOf(client), [401, 401])
})

t.test('a code gives its command one token, and attempts are limited', async (t) => {
  const hal = await as('hal', 'eng')
  const anyone = newBrowser()
  const { secret, code } = (await anyone.api('POST', 'login/start')).json
  const redeem = (tried = secret) =>
    anyone.api('POST', 'login/redeem', { secret: tried, machine: 'box' })
  t.same((await redeem()).json, { login: null })
  t.equal((await redeem('1.a')).status, 410)
  const confirming = hal.api('POST', 'login/confirm', { code: ` ${code.toLowerCase()} ` })
  let login
  while (!login) {
    t.context.stolen ??= (await redeem(`${secret}x`)).json.login
    ;({ login } = (await redeem()).json)
    await new Promise((resolve) => setTimeout(resolve, 50))
  }
  t.same([(await confirming).json, t.context.stolen], [{ machine: 'box' }, null])
  t.same(await rightsOf(server.as(login.token)), [200, 200])
  t.equal((await redeem()).status, 409)
  t.equal((await hal.api('POST', 'login/confirm', { code })).status, 409)
  const statuses = []
  for (let n = 0; n < 21; n++)
    statuses.push((await hal.api('POST', 'login/confirm', { code: 'x' })).status)
  t.same([...new Set(statuses)].sort(), [400, 429])

  const from = (address) =>
    server.send('POST', '/api/v1/login/start', { headers: { 'x-forwarded-for': address } })
  const flood = await Promise.all(Array.from({ length: 121 }, (_, n) => from(`${n}, 192.0.2.1`)))
  t.ok(flood.some(({ status }) => status === 429))
  t.equal((await from('192.0.2.2')).status, 200, 'for each address')
})

t.test('while the provider is down, tokens and sessions work', async (t) => {
  const ivy = await as('ivy', 'eng')
  const callback = await ivy.setOut(claimsOf('ivy', 'eng'))
  provider.isDown = true
  t.teardown(() => Object.assign(provider, { isDown: false }))
  t.match(await ivy.send('GET', callback), { status: 503, text: /the provider cannot be reached/ })
  t.same(await rightsOf((await ivy.makeToken()).client), [200, 200])
})

t.test('settings that cannot work are refused with the reason', async (t) => {
  const login = provider.settings()
  const server = { public_url: 'https://cache.example.com' }
  const bucket = { backend: 's3', s3: { bucket: 'b' } }
  for (const [settings, reason] of [
    [{ auth: { login } }, /auth.login: needs server.public_url/],
    [{ server, auth: { login }, storage: bucket }, /auth.login: needs database.url with a bucket/],
    [{ server, auth: { login }, storage: { max_size: '1MiB' } }, /at least 2MiB/],
    [{ server, auth: { login: { ...login, rules: [] } } }, /rules: cannot be empty/],
    [{ server, auth: { login: { ...login, issuer: 'http://sso.example.com' } } }, /https/],
    [{ server, auth: { login: { ...login, client_secret_file: 'a' } } }, /together/],
  ])
    t.throws(() => validateSettings(settings), reason)
  const database = { url: 'postgres://db/aria' }
  t.match(validateSettings({ server, auth: { login }, storage: bucket, database }).auth.login, {
    token_lifetime: 30 * 86_400_000,
    rules: RULES.map(({ scopes }) => ({ scopes })),
  })
})
