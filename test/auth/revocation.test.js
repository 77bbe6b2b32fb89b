// What a reload does while the settings, or a file that they name, have a mistake.
import fs from 'node:fs'
import https from 'node:https'
import t from 'tap'
import { writeAtomically } from '../../dist/system/atomic-file.js'
import { makeCertificate, makeClientCertificate } from '../support/certificate.js'
import { eventually, sha256, tempDir, writeFiles } from '../support/data.js'
import { clientOf } from '../support/http.js'
import { AUDIENCE, startIssuer } from '../support/issuer.js'
import { spawnServer } from '../support/servers.js'

const WRITES = 'scopes = ["read", "write"]'
const TYPO = '[log]\nlevle = "info"\n'
const entry = (name, secret = `token = "${name}-secret"`, rights = WRITES) =>
  `[[auth.tokens]]\nname = "${name}"\n${secret}\n${rights}\n`

/**
 * A server on the `good` files. `edit` puts those back, and then changes some, of which it removes
 * those that are null. It resolves once the server has found the mistake.
 */
async function startEditing(t, good, options = {}) {
  const cwd = writeFiles(tempDir(), good)
  const server = await spawnServer(t, {
    args: ['--config', `${cwd}/config.toml`],
    env: { ARIA_CACHE_SERVER_WORKERS: '1' },
  })
  const client = clientOf(server.url, options)
  async function reload(files, failing) {
    for (const [name, content] of Object.entries(files)) {
      if (content === null) fs.rmSync(`${cwd}/${name}`, { recursive: true })
      // The signal before this one may still be on its way, and must not find half a file.
      else writeAtomically(`${cwd}/${name}`, content)
    }
    server.child.kill('SIGHUP')
    await eventually(
      `reload_failing is ${failing}`,
      async () => (await client.metric('reload_failing')) === failing,
    )
  }
  const edit = (files) => reload(good, 0).then(() => reload(files, 1))
  const writes = (...tokens) =>
    Promise.all(tokens.map(async (token) => (await client.as(token).put('/kv/a', 'x')).status))
  return { ...server, ...client, cwd, reload, edit, writes }
}

t.test('a token that is removed beside a mistake is refused, and no other is', async (t) => {
  const [gone, kept] = [entry('gone'), entry('kept')]
  const hashed = entry('hashed', `token_sha256 = "${sha256('hashed-secret')}"`)
  const filed = entry('filed', 'token_file = "a secret"')
  const head = '[auth]\ntokens_dir = "tokens"\n'
  const rest = head + kept + hashed + filed
  const server = await startEditing(t, {
    'config.toml': rest + gone,
    'a secret': 'filed-secret',
    'tokens/ARIA_CACHE_RW_TOKENS': 'listed-secret',
  })
  const changed = (from, to) => ({ 'config.toml': rest.replace(from, to) })
  const added = (text) => ({ 'config.toml': rest + text })
  for (const [mistake, files] of Object.entries({
    'a typo under [log]': added(TYPO),
    'a wrong value': added('[storage]\nmax_size = "lots"'),
    'an unknown section': added('[logs]\nlevel = "info"'),
    'a syntax error': added('[log]\nlevel = info'),
    'an open string': { 'config.toml': `[log]\nlevel = """info\n${rest}` },
    'a section twice': added('[log]\n[log]\n'),
    'a conflict marker': changed(kept, `<<<<<<< ours\n${kept}=======\n`),
    'a comment in Latin-1': { 'config.toml': Buffer.from(`# caf\xe9\n${rest}`, 'latin1') },
    'UTF-16 without a mark': {
      'config.toml': Buffer.from(rest.replaceAll('\n', '\r\n'), 'utf16le'),
    },
    'commenting out beside a syntax error': added(`[log\n${gone.replace(/^/gm, '# ')}`),
    'a missing TLS file': added('[server.tls]\ncert_file = "none"\nkey_file = "none"'),
    "another token's missing file": { ...added(''), 'a secret': null },
    'a missing tokens_dir': { ...added(''), tokens: null },
    "a new token's missing file": added(entry('new', 'token_file = "none"')),
    "an issuer's missing keys": added(
      `[[auth.oidc]]\nname = "x"\nissuer = "https://x.test"\naudience = "x"
      jwks_file = "none"\nrules = [{ claims = { sub = "x" } }]`,
    ),
    'a token twice': added(entry('twin', 'token = "kept-secret"')),
    'a wrong scope': changed('"write"', '"wirte"'),
    'an open list': changed('"write"]', '"write"'),
    'a bracket before a key': changed('scopes', '[scopes'),
    'a lost quote': changed('"kept-secret"', '"kept-secret'),
    'curly quotes': changed('"kept-secret"', '\u201ckept-secret\u201d'),
    'a misspelled token': changed('token =', 'tokn ='),
    'a misspelled token_file': changed('token_file', 'tokenfile'),
    'a misspelled tokens_dir': changed('tokens_dir', 'token_dir'),
    'a misspelled header': changed(/auth\.tokens/g, 'auth.token'),
    'a broken header': changed(/\]\]/g, ']'),
    'single brackets': changed(/\[(\[auth.tokens\])\]/g, '$1'),
    'a lost header': changed(hashed, hashed.replace(/.*\n/, '')),
  })) {
    await server.edit(files)
    const tokens = ['gone', 'kept', 'hashed', 'filed', 'listed'].map((name) => `${name}-secret`)
    t.same(await server.writes(...tokens, undefined), [401, 200, 200, 200, 200, 401], mistake)
  }
  t.notMatch(server.output(), /-secret/)
})

t.test('a token that leaves its file is refused, whatever else is wrong', async (t) => {
  const toml = `[auth]\ntokens_dir = "tokens"\n${entry('filed', 'token_file = "secret"')}`
  const list = 'tokens/ARIA_CACHE_RW_TOKENS'
  const server = await startEditing(t, { 'config.toml': toml, secret: 'one', [list]: 'two,three' })
  for (const [files, expected] of [
    [{ secret: '' }, [401, 200, 200]],
    [{ secret: '# one' }, [401, 200, 200]],
    [{ secret: 'one\nfour' }, [200, 200, 200]],
    [{ [list]: 'three,not a token' }, [200, 401, 200]],
    [{ [list]: null, 'config.toml': toml + TYPO }, [200, 401, 401]],
    [{ secret: 'four', [list]: 'three', 'config.toml': null }, [401, 401, 200]],
  ]) {
    await server.edit(files)
    t.same(await server.writes('one', 'two', 'three'), expected, JSON.stringify(files))
  }
})

t.test('an edit with a mistake narrows rights, and widens none until it is mended', async (t) => {
  const rights = (names) => `${WRITES}\nnamespaces = ${JSON.stringify(names)}`
  const server = await startEditing(t, {
    'config.toml': `[auth]\nanonymous = "read"\n${['a', 'b'].map((name) => entry(name)).join('')}
      ${entry('c', undefined, '')}${entry('d', undefined, rights(['pr/*', 'old']))}`,
  })
  const edited = [
    entry('a', undefined, ''),
    entry('b', undefined, `${WRITES}\nexpires = 2001-01-01`),
    entry('c'),
    entry('d', undefined, rights(['pr/1', 'new'])),
    entry('e'),
  ].join('')
  const statuses = async () => [
    ...(await server.writes('a-secret', 'b-secret', 'c-secret', 'e-secret')),
    ...(await Promise.all(
      ['pr/1', 'pr/2', 'old', 'new'].map(
        async (name) => (await server.as('d-secret').put(`/${name}/kv/a`, 'x')).status,
      ),
    )),
    (await server.get('/status')).status,
  ]
  await server.edit({ 'config.toml': edited + TYPO })
  t.same(await statuses(), [403, 401, 403, 401, 200, 403, 403, 403, 401])
  await server.reload({ 'config.toml': edited }, 0)
  t.same(await statuses(), [403, 401, 200, 200, 200, 403, 403, 200, 401])
  await server.reload({ 'config.toml': `[auth]\nanonymous = "read-write"\n${TYPO}` }, 1)
  t.same(await server.writes(undefined, 'c-secret'), [401, 401])
})

t.test('an open server closes when an edit with a mistake gives it a token', async (t) => {
  const server = await startEditing(t, { 'config.toml': '' })
  await server.edit({ 'config.toml': TYPO })
  t.same(await server.writes(undefined), [200])
  await server.edit({ 'config.toml': entry('ci') + TYPO })
  t.same(await server.writes(undefined), [401])
})

t.test("an issuer's rules are revoked beside a mistake, for job tokens too", async (t) => {
  const issuer = await startIssuer(t)
  const head = `[[auth.oidc]]\nname = "test"\nissuer = "${issuer.url}"\naudience = "${AUDIENCE}"
    jwks_file = "keys.json"\n`
  const rule = (sub, rights = WRITES) =>
    `[[auth.oidc.rules]]\nclaims = { sub = "${sub}" }\n${rights}\n`
  const [first, second] = [rule('first'), rule('second')]
  const server = await startEditing(t, {
    'config.toml': head + first + second,
    'keys.json': JSON.stringify({ keys: [issuer.keys[0].jwk] }),
  })
  const exchange = (jwt) => server.as(jwt).send('POST', '/api/v1/token/exchange')
  const jwts = await Promise.all(['first', 'second', 'third'].map((sub) => issuer.sign({ sub })))
  const jobToken = JSON.parse((await exchange(jwts[0])).text).token
  const denial = rule('first', 'scopes = []\nwrite_namespaces = ["pr/{ref}"]')
  for (const [toml, files, expected = [403, 403, 200, 403]] of [
    [head + second + rule('third') + TYPO],
    [head + denial + rule('*') + TYPO],
    [head + rule('first', '') + second + TYPO],
    [head + second, { 'keys.json': '{' }],
    [head + second.replace('"write"', '"wirte"')],
    [head + second.replace('" }', ' }')],
    [head + second.replace('claims', 'claim')],
    [head + second.replace('rules', 'rule')],
    [head.replace('audience', 'audiense') + second],
    [head.replace(']]', ']') + first + second, {}, [200, 200, 200, 403]],
    [head.replace(AUDIENCE, 'other') + first + second + TYPO, {}, [401, 401, 401, 401]],
    [TYPO, {}, [401, 401, 401, 401]],
  ]) {
    await server.edit({ 'config.toml': toml, ...files })
    t.same(await server.writes(jobToken, ...jwts), expected, toml)
  }

  await server.reload({ 'config.toml': head + denial + rule('*') }, 0)
  t.same(await server.writes(jobToken, ...jwts), [403, 403, 200, 200], 'scopes = [] denies')
  t.match(await exchange(jwts[0]), { status: 403, text: /a rule denies/ })
  await server.reload({ 'config.toml': head + rule('*') + TYPO }, 1)
  t.same(await server.writes(jwts[0]), [403], 'a mistake does not lift a denial')
})

t.test('certificates and their authorities are revoked beside a mistake', async (t) => {
  const [own, ours, theirs] = await Promise.all(
    ['localhost', 'ours', 'theirs'].map((name) => makeCertificate(name)),
  )
  const clients = [
    await makeClientCertificate('ci-1', ours),
    await makeClientCertificate('ci-2', theirs),
  ]
  const optionsOf = ({ cert, key }) => ({
    protocol: 'https:',
    agent: new https.Agent({ ca: own.cert, cert, key }),
  })
  const head = `[server.tls]\ncert_file = "cert.pem"\nkey_file = "${own.tls.key_file}"
    client_ca_file = "ca.pem"\nclient_certificate = "optional"\n`
  const rule = (subject, rights = WRITES) =>
    `[[auth.certificates]]\nsubject = "${subject}"\n${rights}\n`
  const good = {
    'config.toml': head + rule('ci-*'),
    'cert.pem': own.cert,
    'ca.pem': `${ours.cert}\n${theirs.cert}`,
  }
  const server = await startEditing(t, good, optionsOf({}))
  const writes = () =>
    Promise.all(
      clients.map((client) =>
        server.put('/kv/a', 'x', optionsOf(client)).then(
          ({ status }) => status === 200,
          () => false,
        ),
      ),
    )
  const denying = head + rule('ci-1', 'scopes = []') + rule('ci-*')
  for (const [files, expected] of [
    [{ 'config.toml': head + rule('ci-2') + TYPO }, [false, true]],
    [{ 'config.toml': denying, 'ca.pem': 'garbage' }, [false, true]],
    [{ 'ca.pem': ours.cert, 'cert.pem': 'garbage' }, [true, false]],
    [{ 'ca.pem': '' }, [false, false]],
    [{ 'config.toml': head + rule('ci-*').replace('subject', 'subjet') }, [true, true]],
  ]) {
    await server.edit(files)
    t.same(await writes(), expected, Object.keys(files).join())
  }
  await server.reload({ 'config.toml': denying }, 0)
  t.same(await writes(), [false, true], 'scopes = [] denies')
})

t.test('a token in quotes outlasts a mistake elsewhere', async (t) => {
  const config = entry('filed', 'token_file = "secret"')
  const server = await startEditing(t, { 'config.toml': config, secret: '"quoted"\n' })
  await server.edit({ 'config.toml': config + TYPO })
  t.same(await server.writes('quoted'), [200])
})
