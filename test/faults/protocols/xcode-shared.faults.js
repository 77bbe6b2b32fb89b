import fs from 'node:fs'
import t from 'tap'
import { eventually, tempDir } from '../../support/data.js'
import { clientOf } from '../../support/http.js'
import {
  CLI,
  launch,
  ROOT,
  runCli,
  startServer,
  TOKENS,
  whenListening,
} from '../../support/servers.js'
import { startRelay, whenMetric, whenSent } from '../../support/upstream.js'
import { putGraph, readGraph, startXcode, xcodeClient } from '../../support/xcode.js'

const origin = await startServer(t, { auth: { tokens: TOKENS }, storage: { backend: 'memory' } })

t.test('an entry goes upstream after its objects, and a hit brings them all', async (t) => {
  const relay = await startRelay(t, origin.url)
  const first = await startXcode(t, {
    upstream: { url: relay.url, token: 'write-secret', write: true },
  })
  const contents = await putGraph(first.xcode, 'key', { count: 200, depth: 10 })
  await whenSent(first)
  t.match(relay.requests.at(-1), /^PUT \/ac\//)

  relay.requests.length = 0
  const second = await startXcode(t, { upstream: { url: relay.url, token: 'read-secret' } })
  t.ok(await second.xcode.getValue('key'))
  await whenMetric(second, 'entries', 202)
  t.ok(relay.requests.length <= 8, relay.requests.join())
  relay.stop()
  t.same(await readGraph(second.xcode, 'key'), contents)
})

t.test('with a read-only upstream, writes succeed here', async (t) => {
  for (const write of [false, true]) {
    const upstream = { url: origin.url, token: 'read-secret', write, max_age: '0s' }
    const { xcode } = await startXcode(t, { upstream })
    const contents = await putGraph(xcode, 'own', { count: 3, depth: 2 })
    t.same(await readGraph(xcode, 'own'), contents)
  }
})

async function startCommand(t, env, args = []) {
  const started = launch(process.execPath, [CLI, 'xcode', ...args], { env })
  const server = await whenListening(t, started)
  const setting = /^COMPILATION_CACHE_REMOTE_SERVICE_PATH = (.*)$/m
  const [, socket] = await eventually('it prints the settings', () => setting.exec(server.output()))
  return { ...server, socket, xcode: xcodeClient(t, `unix:${socket}`) }
}

t.test('aria-cache xcode needs no config file, and takes the variables of run', async (t) => {
  const remote = { ARIA_CACHE_REMOTE: `${origin.url}/app`, ARIA_CACHE_AUTH_TOKEN: 'write-secret' }
  const ci = await startCommand(t, remote)
  t.match(ci.output(), /^COMPILATION_CACHE_ENABLE_PLUGIN = YES$/m)
  t.notMatch(ci.output(), /write-secret|any local user/)
  t.match(ci.url, /^unix:/, 'nobody else can write with our token')
  const contents = await putGraph(ci.xcode, 'by the command', { count: 5, depth: 3 })
  t.equal(await ci.stop(), 0)
  t.notOk(fs.existsSync(ci.socket))

  const long = `${tempDir()}/${'long '.repeat(20)}`
  const dev = await startCommand(t, remote, [`--cache-local=${long}`, '--cache-readonly'])
  t.teardown(() => fs.rmSync(dev.socket.replace(/\/[^/]*$/, ''), { recursive: true }))
  t.ok(dev.socket.length < 104)
  t.same(await readGraph(dev.xcode, 'by the command'), contents)
  await dev.xcode.save('kept here')
  t.equal(await clientOf(dev.url).metric('upstream_queue_entries'), 0)
  t.match(await runCli(['xcode', `--cache-local=${long}`]), {
    code: 2,
    stderr: /in use by another/,
  })
  t.match(await runCli(['xcode', '--cache-remote=grpc://a']), { code: 2, stderr: /--cache-remote/ })
})

t.test(
  'the port of aria-cache xcode shows the dashboard, and lets no other user write',
  async (t) => {
    const server = await startCommand(t, { ARIA_CACHE_SERVER_LISTEN: '127.0.0.1:0' })
    t.equal((await server.get('/api/v1/overview')).status, 200)
    t.equal((await server.put('/kv/a', 'x')).status, 401)
    const contents = await putGraph(server.xcode, 'by its owner', { count: 2, depth: 1 })
    t.same(await readGraph(server.xcode, 'by its owner'), contents)
  },
)

t.test('each native package has a binary for a Mac', async (t) => {
  const { packages } = JSON.parse(fs.readFileSync(`${ROOT}package-lock.json`))
  const native = Object.entries(packages)
    .filter(([, { dev, optionalDependencies }]) => !dev && optionalDependencies)
    .map(([name, one]) => [name, Object.keys(one.optionalDependencies)])
    .filter(([, binaries]) => binaries.some((binary) => binary.includes('linux-x64')))
  t.ok(native.length >= 4)
  for (const [name, binaries] of native) {
    t.ok(packages[`node_modules/${binaries.find((one) => one.endsWith('darwin-arm64'))}`], name)
  }
})
