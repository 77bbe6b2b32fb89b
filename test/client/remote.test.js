import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { orUndefined } from '../../dist/errors.js'
import { overviewOf } from '../support/api.js'
import { project } from '../support/client.js'
import { blake3, collect, eventually, filesIn, flipBit } from '../support/data.js'
import { send } from '../support/http.js'
import { startServer, TOKENS } from '../support/servers.js'
import { needs } from '../support/tools.js'

const server = await startServer(t, { auth: { tokens: TOKENS }, storage: { backend: 'memory' } })
const seen = []
/** An earlier test's checkout may still be sending its reports, so each asks for its own. */
const requestsTo = (namespace) =>
  seen.filter(({ url }) => url.startsWith(`/${namespace}/`)).map(({ line }) => line)
let tamper
const proxy = http.createServer(async (request, response) => {
  const { method, url, headers } = request
  const line = `${method} ${url.split('/').at(-2)} ${headers['content-encoding'] ?? ''}`.trim()
  seen.push({ url, line })
  const answer = await send(server.url, method, url, { headers, body: await collect(request) })
  const body = (await tamper?.(url, answer)) ?? answer.body
  response.writeHead(answer.status, { ...answer.headers, 'content-length': body.length }).end(body)
})
await once(proxy.listen(0, '127.0.0.1'), 'listening')
t.teardown(() => proxy.close().closeAllConnections())
t.afterEach(() => {
  tamper = undefined
})

const FILES = {
  'build.sh': 'sleep $(cat delay); head -c 300000 /dev/urandom | base64 >out; echo same >log',
  delay: '0',
}
const BUILD = '--output out --output log -- sh build.sh'
const checkout = (namespace, token = 'read-secret') =>
  project(FILES, {
    ARIA_CACHE_REMOTE: `http://127.0.0.1:${proxy.address().port}/${namespace}`,
    ARIA_CACHE_AUTH_TOKEN: token,
  })

const ci = checkout('main', 'write-secret')
await ci.run(BUILD)
await ci.cli(['flush'])

t.test('uploads skip known blobs, travel as zstd and end with the result', async (t) => {
  seen.length = 0
  await ci.run(`${BUILD} again`)
  t.equal((await ci.cli(['flush'])).stderr, '')
  const uploads = requestsTo('main').filter((line) => /^(HEAD|PUT)/.test(line))
  t.same(uploads.toSorted(), ['HEAD cas', 'HEAD cas', 'PUT ac', 'PUT ac', 'PUT cas zstd'])
  t.equal(uploads.at(-1), 'PUT ac')
  t.notOk(filesIn(ci.cacheDir).some((file) => fs.readFileSync(file).includes('write-secret')))
  await ci.run(BUILD)
})

t.test('a remote hit fills the local cache, and heals it', async (t) => {
  const dev = checkout('main')
  const outcomes = [(await dev.run(BUILD)).outcome, (await dev.run(BUILD)).outcome]
  const hash = blake3(ci.read('out'))
  flipBit(`${dev.cacheDir}/v1/cas/${hash.slice(0, 2)}/${hash}`, 5)
  t.same([...outcomes, (await dev.run(BUILD)).outcome], ['remote hit', 'local hit', 'remote hit'])
  t.ok(dev.read('out').equals(ci.read('out')))
})

t.test('nothing from the server is trusted', async (t) => {
  const renaming =
    (name) =>
    (url, { text }) =>
      url.includes('/ac/')
        ? Buffer.from(text.replace('"path":"log"', `"path":"${name}"`))
        : undefined
  for (const change of [
    renaming('build.sh'),
    renaming('log/../evil'),
    (url, { body }) =>
      url.includes('/cas/') && body.length === 5 ? Buffer.from('evil\n') : undefined,
  ]) {
    tamper = change
    const dev = checkout('main')
    t.match(await dev.run(`--cache-readonly ${BUILD}`), { code: 0, outcome: 'miss' })
    t.same(
      [fs.readdirSync(dev.cwd), String(dev.read('log')), String(dev.read('build.sh'))],
      [['build.sh', 'delay', 'log', 'out'], 'same\n', FILES['build.sh']],
    )
  }
})

t.test('a refused upload is reported by flush, and --cache-readonly tries none', async (t) => {
  const dev = checkout('other')
  await dev.run(`--cache-readonly ${BUILD}`)
  t.equal((await dev.cli(['flush'])).stderr, '')
  await dev.run(`${BUILD} again`)
  t.match(await dev.cli(['flush']), {
    code: 0,
    stderr: /403: this credential lacks the write scope/,
  })
})

t.test('a download that wins ends the compile', needs('g++'), async (t) => {
  const [first, dev] = [checkout('race', 'write-secret'), checkout('race')]
  const compile = (dir) => {
    dir.write({ 'raced.cc': '#include <regex>\nstd::regex any(".*");' })
    return dir.run('-- g++ -c raced.cc')
  }
  await compile(first)
  await first.cli(['flush'])
  const isCompiler = (pid) =>
    /cc1plus.*raced\.cc/.test(orUndefined(() => fs.readFileSync(`/proc/${pid}/cmdline`, 'utf8'))) &&
    fs.readlinkSync(`/proc/${pid}/cwd`) === dev.cwd
  let compiler
  tamper = async () => {
    await eventually('it compiles', () => (compiler ??= fs.readdirSync('/proc').find(isCompiler)))
    tamper = undefined
    process.kill(Number(compiler), 'SIGSTOP')
  }
  t.equal((await compile(dev)).outcome, 'remote hit')
  t.ok(dev.read('raced.o').equals(first.read('raced.o')))
  await eventually('the compiler has ended', () => !isCompiler(compiler))
})

t.test('a slow remote is not waited for, and does not end the command', async (t) => {
  const [first, dev] = [checkout('main', 'write-secret'), checkout('main')]
  const build = (dir) =>
    dir.run(['--output', 'out', '--', 'sh', '-c', 'mkdir lock; sleep 2; echo >out; rmdir lock'])
  await build(first)
  await first.cli(['flush'])
  tamper = (url) => (url.includes('/ac/') ? setTimeout(1300) : undefined)
  t.equal((await build(dev)).outcome, 'miss')
  t.same(fs.readdirSync(dev.cwd), ['build.sh', 'delay', 'out'])
  tamper = () => new Promise(() => {})
  t.match(await checkout('main').run(`--cache-readonly ${BUILD}`), {
    code: 0,
    outcome: 'miss',
    why: /remote cache is slow/,
  })
})

t.test('a dead remote fails nothing, and gets its uploads later', async (t) => {
  const dev = checkout('later', 'write-secret')
  tamper = (_url, answer) => {
    answer.status = 503
  }
  for (const more of ['', ' again'])
    t.match(await dev.run(BUILD + more), { code: 0, why: /remote cache is.*503/ })
  t.match(await dev.cli(['flush']), { code: 0, stderr: /2 uploads are still waiting/ })
  tamper = undefined
  t.equal((await dev.cli(['flush'])).stderr, '')
  t.equal((await checkout('later').run(BUILD)).outcome, 'remote hit')
})

t.test(
  'verifying names the differing output, keeps the rebuild and tells the server',
  async (t) => {
    const dev = checkout('main')
    t.match(
      (await dev.run(`--cache-verify=1 ${BUILD}`)).stderr,
      /differs from its rebuild in out\. /,
    )
    const rebuilt = dev.read('out')
    await dev.cli(['flush'])
    t.equal(await server.metric('verify_failures_total'), 1)
    t.equal((await dev.run(BUILD)).outcome, 'local hit')
    t.ok(dev.read('out').equals(rebuilt) && !rebuilt.equals(ci.read('out')))

    const report = (value) =>
      server.as('read-secret').send('POST', '/v1/reports', { body: JSON.stringify(value) })
    t.equal((await report({ type: 'other' })).status, 400)
    const flood = Array.from({ length: 125 }, () =>
      report({ type: 'verify-failure', action: blake3(''), outputs: [] }),
    )
    t.ok((await Promise.all(flood)).some(({ status }) => status === 429))
  },
)

t.test(
  'the dashboard counts a command once, and hears why it missed but no argument',
  async (t) => {
    const [builder, reader] = [checkout('counted', 'write-secret'), checkout('counted')]
    await builder.run(BUILD)
    await builder.cli(['flush'])
    t.equal((await reader.run(BUILD)).outcome, 'remote hit')
    t.equal((await reader.run(`--cache-readonly ${BUILD} password`)).outcome, 'miss')
    t.equal((await reader.cli(['flush'])).stderr, '')
    const { totals, missReasons } = await overviewOf(server.as('read-secret'), 'namespace=counted')
    t.has(totals, { hits: 1, misses: 2, timedHits: 1 })
    t.match(missReasons.map(({ reason }) => reason).sort(), [/^an argument added$/, /has not run/])
  },
)
