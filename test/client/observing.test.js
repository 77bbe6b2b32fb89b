// Where a command cannot be observed, and what must not leave its user or its machine.
import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import t from 'tap'
import { decodeResult, encodeResult } from '../../dist/client/result.js'
import { FRONTS, project } from '../support/client.js'
import { eventually, filesIn, tempDir, writeFiles } from '../support/data.js'
import { startFarm } from '../support/farm.js'
import { run, startServer, succeed } from '../support/servers.js'
import { needs } from '../support/tools.js'

const { skip } = needs('strace')
if (skip) t.plan(0, skip)
const shell = (script) => ['--output', 'out', '--', '/bin/sh', '-c', script]
const COUNTED = shell('echo >>"$ARIA_CACHE_LOCAL/runs"; echo x >out')
const runsIn = (dir) => fs.statSync(`${dir.cacheDir}/runs`).size
const REMEDY = /^aria-cache: running \S+ uncached: .*--cache-trust-declared.*\n/m

t.jobs = 2
for (const [title, front] of Object.entries(FRONTS)) {
  t.test(`${title} runs uncached without a tracer that works, and says so once`, async (t) => {
    const broken = writeFiles(tempDir(), {
      strace: '#!/bin/sh\necho "strace: no ptrace here" >&2; exit 1',
    })
    fs.chmodSync(`${broken}/strace`, 0o755)
    const bare = tempDir()
    fs.symlinkSync(process.execPath, `${bare}/node`)
    for (const [PATH, cause] of [
      [bare, /install strace/],
      [`${broken}:${bare}`, /no ptrace here/],
    ]) {
      const dir = project({}, { PATH }, front)
      const [first, second] = [await dir.run(COUNTED), await dir.run(COUNTED)]
      t.match(first, { code: 0, outcome: 'uncached', why: cause, stderr: REMEDY })
      t.notMatch(second.stderr, REMEDY)
      const trusted = async () => (await dir.run(['--cache-trust-declared', ...COUNTED])).outcome
      t.same(
        [second.outcome, await trusted(), await trusted(), runsIn(dir)],
        ['uncached', 'miss', 'local hit', 3],
      )
    }
  })

  t.test(`${title} runs uncached under another tracer`, async (t) => {
    const dir = project({}, {}, front)
    await dir.run('true')
    const { stderr } = await run('strace', ['-o', '/dev/null', ...front, ...COUNTED], {
      cwd: dir.cwd,
      env: dir.variables,
    })
    t.match(stderr, /outside the debugger or tracer/)
    t.equal(runsIn(dir), 1)
  })

  t.test(`${title} does not wait for a process that the command leaves, or harm it`, async (t) => {
    const dir = project({}, {}, front)
    const daemon = '(until [ -e go ]; do sleep 0.05; done; echo late >late) >/dev/null 2>&1 &'
    t.match(await dir.run(shell(`echo >out; ${daemon}`)), {
      code: 0,
      why: /left a process running/,
    })
    dir.write({ go: '' })
    await eventually('it has gone on', () => fs.existsSync(`${dir.cwd}/late`))
  })
}

for (const [title, front] of Object.entries(FRONTS)) {
  t.test(`${title} runs LeakSanitizer without a tracer`, needs('gcc'), async (t) => {
    const files = {
      'a.c': 'int main(void) { return 0; }',
      'test.sh': 'set -e\n./checked\necho >out',
    }
    const dir = project(files, {}, front)
    await succeed('gcc', ['-fsanitize=address', 'a.c', '-o', 'checked'], { cwd: dir.cwd })
    for (const named of ['./checked', 'sh test.sh']) {
      const result = await dir.run(`--input a.c -- ${named}`)
      t.match(result, { code: 0, outcome: 'uncached', why: /checked does not work under a tracer/ })
      t.notMatch(result.stderr, /LeakSanitizer/)
    }

    dir.remove('out')
    const unforeseen = 'set -e; mkdir out; echo once >>out/log; env ./checked || echo no >out/log'
    t.match(await dir.run(shell(unforeseen)), { code: 0, stderr: /The command starts again/ })
    t.equal(String(dir.read('out/log')), 'once\n')
    dir.remove('out')
    t.notMatch((await dir.run(shell(unforeseen))).stderr, /LeakSanitizer/)

    dir.write({ log: 'old\n' })
    const appending = shell('echo new >>log; env ./checked')
    t.match(await dir.run(appending), { code: 1, stderr: /From now on the command runs uncached/ })
    t.equal(String(dir.read('log')), 'old\nnew\n')
    t.match(await dir.run(appending), { code: 0, outcome: 'uncached' })
  })
}

const asRoot = { skip: process.geteuid() !== 0 && 'it needs root' }
t.test('a setuid program gets its rights, and its result is not stored', asRoot, async (t) => {
  const dir = project({})
  fs.copyFileSync('/usr/bin/id', `${dir.cwd}/id`)
  fs.chownSync(`${dir.cwd}/id`, 65534, 65534)
  fs.chmodSync(`${dir.cwd}/id`, 0o4755)
  const plain = await succeed('./id', ['-u'], { cwd: dir.cwd })
  for (const script of ['./id -u >out', 'env ./id -u >out']) {
    t.match(await dir.run(shell(script)), { code: 0, outcome: 'uncached' })
    t.equal(String(dir.read('out')), plain.stdout)
  }
})

t.test('a trusted command decides the mode of an output that has one of its own', async (t) => {
  const dir = project({ in: 'a' })
  const copy = () => dir.run('--cache-trust-declared --output out -- sh -c cat<in>out')
  t.same([(await copy()).outcome, (await copy()).outcome], ['miss', 'local hit'])
  fs.chmodSync(`${dir.cwd}/out`, 0o600)
  await copy()
  t.equal(fs.statSync(`${dir.cwd}/out`).mode & 0o777, 0o600)
})

t.test('a command that has a server on this machine work for it is not stored', async (t) => {
  const socket = `${tempDir()}/daemon`
  for (const address of [{ path: socket }, { host: '127.0.0.1', port: 0 }]) {
    const daemon = net.createServer((client) => client.end())
    await once(daemon.listen(address), 'listening')
    t.teardown(() => daemon.close())
    const to = JSON.stringify({ ...address, port: daemon.address().port })
    const calling = ['--input', 'none', '--', 'node', '-e', `net.connect(${to}).resume()`]
    t.match(await project({}).run(calling), { code: 0, why: /calls a server on this machine/ })
  }
})

t.test('only a trusted command goes to an executor', async (t) => {
  const farm = await startFarm(t)
  const dir = project({ 'a.txt': 'a', 'b.txt': 'b' }, { ARIA_CACHE_EXECUTOR: farm.url })
  t.match(await dir.run(['--input', 'a.txt', ...shell('cat *.txt >out')]), {
    why: /ran here: .*--cache-trust-declared/,
  })
  t.same([String(dir.read('out')), farm.actions], ['ab', []])

  const given = { NAMED: 'named', DEPLOY_TOKEN: 'unnamed' }
  const showing = ['--cache-trust-declared', ...shell('env | grep -e NAMED -e TOK >out')]
  t.match(await dir.run(showing, given), { why: /ran on the executor/ })
  t.equal(String(dir.read('out')), 'NAMED=named\n')
})

t.test('a result with the value of a secret stays on this machine', async (t) => {
  const server = await startServer(t, { storage: { backend: 'memory' } })
  const env = { ARIA_CACHE_REMOTE: server.url, NPM_TOKEN: 'hunter2-hunter2' }
  for (const script of [
    'echo "$NPM_TOKEN" >out',
    'echo "with $NPM_TOKEN" >&2; echo >out',
    'ln -s "$NPM_TOKEN" out',
  ]) {
    const dir = project({}, env)
    t.match(await dir.run(shell(script)), {
      why: /not uploaded: it contains the value of NPM_TOKEN/,
    })
    await dir.cli(['flush'])
    dir.remove('out')
    t.equal((await dir.run(shell(script))).outcome, 'local hit')
  }
  t.equal(await server.metric('entries'), 0)
})

t.test(
  'the local cache is closed to others, and has no value of a variable',
  needs('gcc'),
  async (t) => {
    const dir = project({ 'a.c': '' }, { NPM_TOKEN: 'hunter2-hunter2', CFLAGS: '-Dhunter2' })
    writeFiles(dir.cacheDir, { 'v1/memo/ab/old': 'hunter2' })
    for (const folder of ['', '/v1']) fs.chmodSync(dir.cacheDir + folder, 0o755)
    t.equal((await dir.run(shell('[ "$NPM_TOKEN" ] && echo >out'))).outcome, 'miss')
    t.equal((await dir.run('-- gcc -c a.c')).outcome, 'miss')
    t.same(
      ['', '/v1'].map((folder) => fs.statSync(dir.cacheDir + folder).mode & 0o777),
      [0o700, 0o700],
    )
    t.same(
      filesIn(dir.cacheDir).filter((file) => fs.readFileSync(file).includes('hunter2')),
      [],
    )
  },
)

t.test('a result can change nothing but its outputs', async (t) => {
  const digest = { hash: 'a'.repeat(64), sizeBytes: 1 }
  const isTaken = (changes, files = []) => {
    const all = { removed: [], folders: [], links: [], opened: [], ...changes }
    const result = {
      files: files.map((name) => ({ name, digest, mode: 0o644 })),
      emptyFolders: [],
      changes: all,
    }
    return (
      decodeResult(encodeResult({ ...result, durationMs: 0, strongKey: digest.hash }), [
        'build/out',
      ]) !== undefined
    )
  }
  t.ok(
    isTaken({
      removed: ['build/out/a'],
      folders: [['build', 0o755]],
      links: [['build/out/l', '/etc']],
    }),
  )
  const link = ['build/out/l', '/etc']
  for (const [changes, files] of [
    [{ removed: ['build'] }],
    [{ removed: ['build/out/../../a.c'] }],
    [{ folders: [['src', 0o777]] }],
    [{ links: [['a.c', 'b']] }],
    [{ links: [link, ['build/out/l/passwd', 'x']] }],
    [{ links: [link], folders: [['build/out/l', 0o777]] }],
    [{ links: [link] }, ['build/out/l/passwd']],
  ])
    t.notOk(isTaken(changes, files), JSON.stringify(changes))
})
