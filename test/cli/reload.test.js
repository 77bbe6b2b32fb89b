// No signal is sent: the server notices its files by itself.
import { once } from 'node:events'
import fs from 'node:fs'
import https from 'node:https'
import tls from 'node:tls'
import t from 'tap'
import { overviewOf } from '../support/api.js'
import { makeCertificate, makeClientCertificate } from '../support/certificate.js'
import { eventually, tempDir, writeFiles } from '../support/data.js'
import { AUDIENCE, makeKey, startIssuer } from '../support/issuer.js'
import { projectVolume } from '../support/projected-volume.js'
import { comesToLetIn, entry, isLetIn, NOTICE_MS } from '../support/reloading.js'
import { CLI, launch, spawnServer, whenListening } from '../support/servers.js'

t.jobs = 3

t.test('a certificate that is renewed as in a pod is served on both ports', async (t) => {
  const dir = tempDir()
  const renew = async (name) => {
    const { cert, key } = await makeCertificate(name)
    projectVolume(dir, { 'tls.crt': cert, 'tls.key': key })
  }
  await renew('first')
  const env = {
    ARIA_CACHE_SERVER_TLS_CERT_FILE: `${dir}/tls.crt`,
    ARIA_CACHE_SERVER_TLS_KEY_FILE: `${dir}/tls.key`,
    ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0',
  }
  const server = await spawnServer(t, { env })
  const nameAt = async (url) => {
    const socket = tls.connect({
      host: '127.0.0.1',
      port: new URL(url).port,
      rejectUnauthorized: false,
    })
    await once(socket, 'secureConnect')
    const name = socket.getPeerCertificate().subject.CN
    socket.destroy()
    return name
  }
  for (const name of ['second', 'third']) {
    await renew(name)
    await eventually('it is served', async () => (await nameAt(server.url)) === name, NOTICE_MS)
    t.equal(await nameAt(server.grpcUrl), name)
  }
})

t.test('a key that leaves jwks_file stops working', async (t) => {
  const [issuer, next] = [await startIssuer(t), await makeKey('next')]
  const jwks = ({ jwk }) => JSON.stringify({ keys: [jwk] })
  const cwd = writeFiles(tempDir(), {
    'keys.json': jwks(issuer.keys[0]),
    'config.toml': `[[auth.oidc]]
      name = "test"
      issuer = "${issuer.url}"
      audience = "${AUDIENCE}"
      jwks_file = "keys.json"
      rules = [{ claims = { sub = "job" } }]`,
  })
  const [server, token] = [await spawnServer(t, { cwd }), await issuer.sign({})]
  t.ok(await isLetIn(server, token))
  writeFiles(cwd, { 'keys.json': jwks(next) })
  await eventually('it is refused', async () => !(await isLetIn(server, token)), NOTICE_MS)
  t.ok(await isLetIn(server, await issuer.sign({}, next)))
})

t.test(
  'tokens_dir governs the tokens that it has had, and other variables still count',
  async (t) => {
    const dir = projectVolume(tempDir(), { ARIA_CACHE_RW_TOKENS: 'old\r\n' })
    const env = { ARIA_CACHE_AUTH_TOKENS_DIR: dir, ARIA_CACHE_RW_TOKENS: 'old,own' }
    const server = await spawnServer(t, { env })
    t.ok(await isLetIn(server, 'old'))
    projectVolume(dir, { ARIA_CACHE_RO_TOKENS: 'new' })
    await comesToLetIn(server, 'new')
    t.same([await isLetIn(server, 'old'), await isLetIn(server, 'own')], [false, true])
    t.equal((await server.as('new').put('/kv/a', 'x')).status, 403)
  },
)

t.test('a config that came through a pipe is not read a second time', async (t) => {
  const file = `${writeFiles(tempDir(), { token: 'one' })}/token`
  const serve = [process.execPath, CLI, 'serve', '--listen', '127.0.0.1:0', '--dir', tempDir()]
  const script = 'exec "$@" --config <(printf %s "$0")'
  const server = await whenListening(
    t,
    launch('bash', ['-c', script, entry(`token_file = "${file}"`), ...serve]),
  )
  fs.writeFileSync(file, 'two')
  t.ok(await comesToLetIn(server, 'two'))
})

t.test('protect_metrics is said to need a restart, and a new token is not', async (t) => {
  const dir = writeFiles(tempDir(), { 'c.toml': entry('token = "first"') })
  const server = await spawnServer(t, { args: ['--config', `${dir}/c.toml`] })
  const warned = () => server.logs().flatMap(({ sections }) => sections ?? [])
  writeFiles(dir, { 'c.toml': entry('token = "second"') })
  await comesToLetIn(server, 'second')
  t.same(warned(), [])
  writeFiles(dir, { 'c.toml': `[auth]\nprotect_metrics = true\n${entry('token = "second"')}` })
  await eventually('it warns', () => warned().length > 0, NOTICE_MS)
  t.same(warned(), ['auth'])
})

t.test(
  'how client certificates are asked for stays until a restart, and a warning says so',
  async (t) => {
    const [own, authority] = await Promise.all(
      ['localhost', 'ca'].map((name) => makeCertificate(name)),
    )
    const client = await makeClientCertificate('ci', authority)
    const required = `client_ca_file = "${authority.tls.cert_file}"\n`
    const optional = `${required}client_certificate = "optional"\n`
    const configOf = (clients) =>
      `[server.tls]\ncert_file = "${own.tls.cert_file}"\nkey_file = "${own.tls.key_file}"\n${clients}`
    for (const [before, after] of [
      ['', required],
      [optional, required],
      [required, ''],
    ]) {
      const cwd = writeFiles(tempDir(), { 'config.toml': configOf(before) })
      const server = await spawnServer(t, { cwd })
      const connects = ({ cert, key }) =>
        server
          .get('/healthz', {
            protocol: 'https:',
            agent: new https.Agent({ ca: own.cert, cert, key }),
          })
          .then(
            () => true,
            () => false,
          )
      writeFiles(cwd, { 'config.toml': configOf(after) })
      const warning = await eventually(
        'it warns',
        () => server.logs().find((line) => line.sections),
        NOTICE_MS,
      )
      t.same(warning.sections, ['server'])
      t.same([await connects(client), await connects({})], [true, before !== required])
    }
  },
)

t.test('the dashboard learns when clients come to need a token', async (t) => {
  const configOf = (anonymous) => `[auth]\nanonymous = "${anonymous}"\n`
  const cwd = writeFiles(tempDir(), { 'config.toml': configOf('read-write') })
  const server = await spawnServer(t, { cwd })
  t.equal((await overviewOf(server)).isOpen, true)
  writeFiles(cwd, { 'config.toml': configOf('read') })
  await eventually(
    'it reloads',
    () => server.logs().some(({ msg }) => msg === 'reloaded tokens'),
    NOTICE_MS,
  )
  t.equal((await overviewOf(server)).isOpen, false)
})
