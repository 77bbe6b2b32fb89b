import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import t from 'tap'
import { helperOf, LAUNCHER, project } from '../support/client.js'
import { COPY, isRunning, withHelper } from '../support/client-helper.js'
import { collect, eventually, tempDir } from '../support/data.js'
import { ROOT, run, startServer, TOKENS } from '../support/servers.js'

t.test('calls that come together share one helper, and a hit needs no Node', async (t) => {
  const dir = withHelper()
  const results = await Promise.all(
    [1, 2, 3, 4].map(() => dir.run('--input in --output out -- sh -c cat<in>out')),
  )
  t.same(results.map(({ outcome }) => outcome).sort(), [
    'local hit',
    'local hit',
    'local hit',
    'miss',
  ])
  const tools = tempDir()
  fs.writeFileSync(`${tools}/node`, '#!/bin/sh\nexit 9', { mode: 0o755 })
  const PATH = `${tools}:${process.env.PATH}`
  t.equal(
    (await dir.run('--input in --output out -- sh -c cat<in>out', { PATH })).outcome,
    'local hit',
  )

  const { dir: own, file, pid } = helperOf(dir.variables)
  t.same(
    [own, file].map((one) => fs.statSync(one).mode & 0o777),
    [0o700, 0o600],
  )
  t.notMatch(fs.readFileSync(`/proc/${pid}/environ`, 'utf8'), 'ARIA_CACHE_LOCAL')
  await eventually('the calls have left no files', () => fs.readdirSync(own).length === 1)
})

t.test("it takes each call's folder, variables and cache", async (t) => {
  const [one, two] = [withHelper(), project({ in: 'other' }, {}, [LAUNCHER])]
  const { XDG_RUNTIME_DIR } = one.variables
  const show = ['--env', 'WORD', '--input', 'in', 'sh', '-c', 'cat in; echo " $WORD"']
  t.equal((await one.run(show, { WORD: 'a' })).stdout, 'text a\n')
  t.equal(
    (await two.run(show, { WORD: 'b', XDG_RUNTIME_DIR, ARIA_CACHE_LOCAL: 'here' })).stdout,
    'other b\n',
  )
  t.ok(fs.existsSync(`${two.cwd}/here/v1/ac`))
})

t.test('it answers nobody who lacks its greeting, and is not used in an open folder', async (t) => {
  const dir = withHelper()
  await dir.run(COPY)
  const { port, dir: own } = helperOf(dir.variables)
  const socket = net.connect(port, '127.0.0.1')
  socket.write(`${'x'.repeat(16)} ${process.pid} 1 -\n`)
  t.equal((await collect(socket)).length, 0)

  const open = withHelper()
  const shared = own.replace(dir.variables.XDG_RUNTIME_DIR, open.variables.XDG_RUNTIME_DIR)
  fs.mkdirSync(shared)
  fs.chmodSync(shared, 0o777)
  t.same([(await open.run(COPY)).outcome, helperOf(open.variables)], ['miss', undefined])
})

t.test('a call believes only its own helper', async (t) => {
  const dir = withHelper()
  await dir.run(COPY)
  const { file } = helperOf(dir.variables)
  const impostor = net.createServer((socket) => socket.on('error', () => {}).end('anything 0\n'))
  await once(impostor.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => impostor.close())
  const [, ...rest] = fs.readFileSync(file, 'utf8').split(' ')
  fs.writeFileSync(file, [impostor.address().port, ...rest].join(' '))
  dir.remove('out')
  await dir.run(COPY)
  t.equal(String(dir.read('out')), 'text')
})

t.test('it ends when idle, and when its package is upgraded', async (t) => {
  const idle = withHelper({ ARIA_CACHE_HELPER_IDLE: '1s' })
  await idle.run(COPY)
  const { pid } = helperOf(idle.variables)

  const installed = tempDir()
  for (const name of ['package.json', 'dist/cli'])
    fs.cpSync(ROOT + name, `${installed}/${name}`, { recursive: true })
  fs.symlinkSync(`${ROOT}node_modules`, `${installed}/node_modules`)
  fs.symlinkSync('dist/cli/aria-run', `${installed}/linked`)
  const dir = withHelper({}, `${installed}/linked`)
  await dir.run(COPY)
  const old = helperOf(dir.variables).pid
  fs.appendFileSync(`${installed}/dist/cli/helper.bundle.cjs`, '\n')
  t.same([(await dir.run(COPY)).outcome, (await dir.run(COPY)).outcome], ['local hit', 'local hit'])
  t.not(helperOf(dir.variables).pid, old)
  await eventually('both have ended', () => !isRunning(pid) && !isRunning(old))
})

t.test('it uploads, and keeps its connection to the server', async (t) => {
  const server = await startServer(t, { auth: { tokens: TOKENS }, storage: { backend: 'memory' } })
  const sockets = []
  const proxy = net.createServer((socket) => {
    sockets.push(socket)
    const onward = net.connect(new URL(server.url).port, '127.0.0.1')
    for (const [from, to] of [
      [socket, onward],
      [onward, socket],
    ])
      from
        .on('error', () => {})
        .on('close', () => to.destroy())
        .pipe(to)
  })
  await once(proxy.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => {
    proxy.close()
    for (const socket of sockets) socket.destroy()
  })
  const writer = withHelper({
    ARIA_CACHE_REMOTE: server.url,
    ARIA_CACHE_AUTH_TOKEN: 'write-secret',
  })
  await writer.run(COPY)
  t.equal((await writer.cli(['flush'])).stderr, '')

  const remote = `http://127.0.0.1:${proxy.address().port}`
  const reader = withHelper({ ARIA_CACHE_REMOTE: remote, ARIA_CACHE_AUTH_TOKEN: 'read-secret' })
  const fetch = async () => (await reader.run(COPY, { ARIA_CACHE_LOCAL: tempDir() })).outcome
  for (let n = 0; n < 5; n++) t.equal(await fetch(), 'remote hit')
  t.equal(sockets.length, 1)
  sockets[0].destroy()
  t.equal(await fetch(), 'remote hit')
})

t.test('mistakes are explained, and with no Node the command still runs', async (t) => {
  const dir = withHelper()
  t.match(await dir.cli(['run', 'gcc', '-c', 'a.c']), {
    code: 2,
    stderr: /^aria-cache: put -- before the command/,
  })
  t.match(await dir.run('--cache-verify=2 true'), {
    code: 2,
    stderr: /--cache-verify must be a rate/,
  })
  t.match(await dir.run('--help'), { code: 0, stdout: /aria-run \[FLAGS\] \[--\] COMMAND/ })
  t.match(await dir.run('echo --help'), { code: 0, outcome: 'uncached' })
  const env = { PATH: tempDir(), XDG_RUNTIME_DIR: tempDir() }
  t.match(await run(LAUNCHER, ['--output', 'x', '/bin/echo', 'ran'], { env }), {
    code: 0,
    stdout: /^ran\n$/,
  })
})
