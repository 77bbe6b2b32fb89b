import fs from 'node:fs'
import tls from 'node:tls'
import t from 'tap'
import { makeCertificate } from '../support/certificate.js'
import { eventually, MIB, sha256, tempDir, text, writeFiles } from '../support/data.js'
import { openRequest } from '../support/http.js'
import { actionResult } from '../support/protobuf.js'
import { runCli, spawnServer } from '../support/servers.js'

const PATH = `/ac/${sha256('key')}`
const entryFor = (token) =>
  `[[auth.tokens]]\nname = "ci"\ntoken = "${token}"\nscopes = ["read", "write"]\n`

async function hangUp(server) {
  const reloads = () => server.logs().filter(({ msg }) => /reload/.test(msg))
  const before = reloads().length
  server.child.kill('SIGHUP')
  return eventually('it has reloaded', () => reloads()[before])
}

t.test('SIGTERM fails /readyz, lets an upload finish and exits with 0', async (t) => {
  const server = await spawnServer(t)
  const bytes = text(2 * MIB)
  const path = `/cas/${sha256(bytes)}`
  const upload = await openRequest(server.url, 'PUT', path, { 'content-length': bytes.length })
  upload.write(bytes.subarray(0, MIB))
  await eventually('it has begun', () => server.metric('open_transfers'))
  const exited = server.stop()
  await eventually('it drains', async () => (await server.get('/readyz')).status === 503)
  t.match(await server.get('/healthz'), { status: 200, headers: { connection: 'close' } })
  upload.write(bytes.subarray(MIB))
  t.equal(await exited, 0)
  t.match(upload.received, /^HTTP\/1.1 200 /)
  t.ok((await (await spawnServer(t, { dir: server.dir })).get(path)).body.equals(bytes))
})

t.test('SIGHUP reloads tokens from ./config.toml, and no token is ever logged', async (t) => {
  const cwd = writeFiles(tempDir(), { 'config.toml': entryFor('old-secret') })
  const server = await spawnServer(t, { cwd, env: { ARIA_CACHE_LOG_LEVEL: 'debug' } })
  const statuses = () =>
    Promise.all(
      ['old-secret', 'new-secret', undefined].map(
        async (token) => (await server.as(token).get(PATH)).status,
      ),
    )
  t.same(await statuses(), [404, 401, 401])
  for (const [toml, expected, level] of [
    [entryFor('new-secret'), [401, 404, 401], 'info'],
    [`${entryFor('new-secret')}token = "old-secret`, [401, 404, 401], 'error'],
    ['', [401, 401, 401], 'info'],
  ]) {
    fs.writeFileSync(`${cwd}/config.toml`, toml)
    t.equal((await hangUp(server)).level, level)
    t.same(await statuses(), expected)
  }
  const warned = () => server.logs().flatMap(({ sections }) => sections ?? [])
  t.same(warned(), [])
  fs.writeFileSync(`${cwd}/config.toml`, '[[namespaces]]\nmatch = "pr/*"\nfallback = ["main"]')
  await hangUp(server)
  t.same(warned(), ['namespaces'], 'what it cannot take over is named')
  t.match(server.output(), PATH)
  t.notMatch(server.output(), /secret/)
})

t.test('SIGHUP reloads the certificate', async (t) => {
  const { dir } = await makeCertificate('first')
  writeFiles(dir, { 'config.toml': '[server.tls]\ncert_file = "cert.pem"\nkey_file = "key.pem"' })
  const server = await spawnServer(t, { cwd: dir })
  const { cert: ca } = await makeCertificate('second', dir)
  await hangUp(server)
  const socket = tls.connect({ host: '127.0.0.1', port: new URL(server.url).port, ca })
  await new Promise((resolve, reject) => socket.on('secureConnect', resolve).on('error', reject))
  t.equal(socket.getPeerCertificate().subject.CN, 'second')
  socket.destroy()
})

t.test('a conflict is logged with the outputs that differ, as text', async (t) => {
  const server = await spawnServer(t)
  for (const bytes of [text(5), text(6)]) {
    await server.put(PATH, actionResult({ files: { 'a\n"b': await server.upload(bytes) } }))
  }
  const line = await eventually('it is logged', () => server.logs().find(({ outputs }) => outputs))
  t.match(line, { level: 'warn', msg: /non-deterministic/, outputs: ['a\n"b'] })
})

t.test('a mistake gets a message and no stack trace', async (t) => {
  const dir = writeFiles(tempDir(), { 'bad.toml': '[storage]\nmaxsize = 1', file: '' })
  const busy = new URL((await spawnServer(t)).url).host
  for (const [args, message] of [
    [['serve', '--config', `${dir}/bad.toml`], /storage\.maxsize.*unknown key/],
    [['serve', '--max-size', 'lots'], /storage\.max_size \(from --max-size\)/],
    [['serve', '--dir', `${dir}/file/x`], /storage\.dir: cannot use/],
    [['serve', '--listen', busy], /server\.listen.*already in use/],
    [['serve', '--port', '1'], /Unknown option '--port'.*Usage/s],
    [['srve'], /unknown command "srve"/],
    [['token', 'new', '--scopes', 'root'], /scopes.*one of "read"/],
  ]) {
    const { code, stderr } = await runCli(args)
    t.ok(code === 2 && message.test(stderr) && !/^\s+at /m.test(stderr), stderr.split('\n')[0])
  }
})

t.test('the start names its config file, the one that it hides, and the dashboard', async (t) => {
  const userFile = '.config/aria-cache/config.toml'
  const HOME = writeFiles(tempDir(), { [userFile]: entryFor('secret') })
  const cwd = fs.realpathSync(writeFiles(tempDir(), { 'config.toml': '' }))
  const chosen = `${cwd}/config.toml was picked up by itself, and hides ${HOME}/${userFile}. --config`
  const server = await spawnServer(t, { cwd, env: { HOME } })
  await eventually('it says so', () => server.output().includes(chosen))
  t.match(server.output(), `the dashboard is at ${server.url}/ui/`)

  const exposed = await runCli(['serve', '--listen', '192.0.2.1:1'], { cwd, env: { HOME } })
  t.ok(/no tokens/.test(exposed.stderr) && exposed.stderr.includes(chosen))
  writeFiles(cwd, { 'config.toml': 'baseURL = "https://example.org/"' })
  const { code, stderr } = await runCli(['serve'], { cwd, env: { HOME } })
  t.ok(code === 2 && /baseURL.*unknown key/.test(stderr) && stderr.includes(chosen), stderr)
})

t.test('`token new` prints a token and an entry that admits it', async (t) => {
  const { stdout } = await runCli([
    'token',
    'new',
    '--name',
    'a "quoted" name',
    '--scopes',
    'read,write',
    '--namespaces',
    'pr/*',
  ])
  const [token] = stdout.match(/^aria_[\w-]{43}$/m)
  const entry = stdout.slice(stdout.indexOf('[[auth.tokens]]'))
  t.notMatch(entry, token)
  const server = await spawnServer(t, { cwd: writeFiles(tempDir(), { 'config.toml': entry }) })
  t.equal((await server.as(token).put(`/pr/1${PATH}`, 'x')).status, 200)
  t.equal((await server.as(token).put(PATH, 'x')).status, 403)
})
