// The client on a network that fails now and then.
import { once } from 'node:events'
import net from 'node:net'
import t from 'tap'
import { RemoteCache } from '../../../dist/client/tiers/remote-cache.js'
import { startOrigin } from '../../support/assets.js'
import { makeCertificate } from '../../support/certificate.js'
import { FRONTS, LAUNCHER, project, warningsIn } from '../../support/client.js'
import { collect, eventually, tempDir } from '../../support/data.js'
import { freePort, send } from '../../support/http.js'
import { run, startServer, TOKENS } from '../../support/servers.js'
import { needs } from '../../support/tools.js'

t.jobs = 2
const server = await startServer(t, { auth: { tokens: TOKENS }, storage: { backend: 'memory' } })

/** A load balancer. `trouble(line, response)` may answer in the server's place. */
async function startFront(t) {
  const front = { lines: [], times: [], trouble: () => false }
  const pass = async (response, request) => {
    const { method, url, headers } = request
    const [line, body] = [`${method} ${url.split('/').at(-2)}`, await collect(request)]
    front.lines.push(line)
    front.times.push(performance.now())
    if (front.trouble(line, response)) return
    const answer = await send(server.url, method, url, { headers, body })
    response.writeHead(answer.status, answer.headers).end(answer.body)
  }
  const { url } = await startOrigin(t, new Proxy({}, { get: () => pass }))
  return Object.assign(front, { url })
}

/** Fails the first request of each kind. */
function firstOfEach(fail) {
  const seen = new Set()
  return (line, response) => !seen.has(line) && seen.add(line) && (fail(response) || true)
}

let namespaces = 0
const checkout = (url, env, front = FRONTS['aria-run']) =>
  project({}, { ARIA_CACHE_REMOTE: url, ARIA_CACHE_AUTH_TOKEN: 'write-secret', ...env }, front)
const step = (n) => ['--output', `out${n}`, '--', 'sh', '-c', `echo ${n} ${namespaces} >out${n}`]

t.test('one failure of any request loses no upload and no hit', async (t) => {
  const front = await startFront(t)
  for (const fail of [
    ...[429, 502, 503].map((status) => (response) => response.writeHead(status).end()),
    (response) => response.destroy(),
    (response) =>
      response.writeHead(200, { 'content-length': 99 }).write('cut', () => response.destroy()),
  ]) {
    const url = `${front.url}/n${namespaces++}`
    const command = step(1)
    const isCut = String(fail).includes('cut')
    front.trouble = isCut ? () => false : firstOfEach(fail)
    const ci = checkout(url)
    await ci.run(command)
    t.equal((await ci.cli(['flush'])).stderr, '')
    front.trouble = firstOfEach(fail)
    const hit = await checkout(url, { ARIA_CACHE_AUTH_TOKEN: '"read-secret"' }).run(command)
    t.same([hit.outcome, warningsIn(hit.stderr)], ['remote hit', []])
  }
})

t.test('Retry-After is waited for if it is short, and holds off all commands if not', async (t) => {
  const front = await startFront(t)
  const asking = (seconds) => (response) =>
    response.writeHead(429, { 'retry-after': seconds }).end()
  const dir = checkout(`${front.url}/waits`)
  const once = firstOfEach(asking('1'))
  front.trouble = (line, response) => line === 'PUT ac' && once(line, response)
  await dir.run(step(1))
  t.equal((await dir.cli(['flush'])).stderr, '')
  const [first, second] = front.times.filter((_, at) => front.lines[at] === 'PUT ac')
  t.ok(second - first >= 1000)

  const busy = await startFront(t)
  busy.trouble = (_, response) => asking('300')(response)
  const other = checkout(busy.url)
  for (const n of [1, 2]) t.match(await other.run(step(n)), { code: 0, why: /is down: .*429/ })
  t.match(
    (await other.cli(['flush'])).stderr,
    /429, and asks for \d+ s more\n.*2 uploads are still/,
  )
  t.same(busy.lines, ['GET ac'])
})

t.test(
  'a failure counts although the command ends while its lookup waits to try again',
  async (t) => {
    const front = await startFront(t)
    front.trouble = (_, response) => response.writeHead(429, { 'retry-after': '4' }).end()
    const { stderr } = await checkout(front.url, { ARIA_CACHE_READONLY: '1' }).run(step(1))
    t.match(warningsIn(stderr), [/without the remote cache: .*429/])
  },
)

t.test('a download that cannot be written lets go of its connection', async (t) => {
  const origin = await startOrigin(t, { '/cas/a': (response) => response.write('some') })
  const connected = once(origin.server, 'connection')
  const local = { hasBlob: () => false, newDraft: () => `${tempDir()}/missing/draft` }
  const remote = new RemoteCache({ url: origin.url, net: {} }, local, new Map())
  await t.rejects(remote.download([{ hash: 'a', sizeBytes: 9 }]), { code: 'ENOENT' })
  const [socket] = await connected
  await eventually('it is closed', () => socket.destroyed)
})

t.test('a server is down only after three commands in a row have failed', async (t) => {
  const front = await startFront(t)
  const dir = checkout(front.url, { ARIA_CACHE_READONLY: '1' })
  const states = []
  for (const [n, fails] of [true, true, false, true, true, true].entries()) {
    front.trouble = (line, response) => fails && line === 'GET ac' && response.writeHead(500).end()
    states.push(/remote cache is (\w+)/.exec((await dir.run(step(n))).why)?.[1])
  }
  t.same(states, ['failing', 'failing', undefined, 'failing', 'failing', 'down'])
})

for (const [name, front] of Object.entries(FRONTS)) {
  t.test(`${name} says once why it does without the server`, async (t) => {
    const { cert, key } = await makeCertificate()
    const stranger = await startOrigin(t, {}, { cert, key })
    const mute = net.createServer((socket) => socket.on('error', () => {}).resume())
    await once(mute.listen(0, '127.0.0.1'), 'listening')
    t.teardown(() => mute.close())
    const quiet = { ARIA_CACHE_STATS: '', ARIA_CACHE_READONLY: '1' }
    for (const [url, env, cause] of [
      [`http://127.0.0.1:${await freePort()}`, {}, /cannot connect to 127.*ECONNREFUSED/],
      [server.url, { ARIA_CACHE_AUTH_TOKEN: 'wrong-secret' }, /answered 401/],
      [stranger.url, {}, /unknown authority.*SSL_CERT_FILE/],
      [server.url, { http_proxy: `me:secret@127.0.0.1:${await freePort()}` }, /\(http_proxy\)/],
      [`https://127.0.0.1:${mute.address().port}`, {}, /cannot connect.*in time/],
    ]) {
      const dir = checkout(url, { ...quiet, ...env }, front)
      const runs = [
        ...(await Promise.all([1, 2].map((n) => dir.run(step(n))))),
        await dir.run(step(3)),
      ]
      const said = runs.map(({ stderr }) => stderr).join('')
      t.same(
        runs.map(({ code }) => code),
        [0, 0, 0],
      )
      t.match(said, /^aria-cache: building without the remote cache: .*\n$/)
      t.match(said, cause)
      t.notMatch(said, 'secret')
    }
  })
}

t.test('each run of make hears it once, and configure never', needs('make'), async (t) => {
  const dir = checkout(server.url, { ARIA_CACHE_AUTH_TOKEN: 'wrong', ARIA_CACHE_STATS: '' })
  const recipe = `${LAUNCHER} --output $@ -- sh -c 'echo $(ROUND) >$@'`
  dir.write({ Makefile: `all: a b c\n\t$(MAKE) d e\na b c d e:\n\t${recipe}\n` })
  const make = async (ROUND, env) => {
    const options = { cwd: dir.cwd, env: { ...dir.variables, ...env } }
    return warningsIn((await run('make', ['-sBj3', `ROUND=${ROUND}`], options)).stderr).length
  }
  t.same([await make(1), await make(2), await make(3, { as_nl: '\n' })], [1, 1, 0])
})
