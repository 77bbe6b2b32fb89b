import fs from 'node:fs'
import t from 'tap'
import { Workspace } from '../../dist/client/workspace.js'
import { BIN, project } from '../support/client.js'
import { eventually, filesIn, flipBit, KIB } from '../support/data.js'
import { run } from '../support/servers.js'
import { needs } from '../support/tools.js'

const { skip } = needs('strace')
if (skip) t.plan(0, skip)

const FILES = {
  'build.sh':
    'echo run >>"$ARIA_CACHE_LOCAL/runs"; mkdir -p out/empty; cat src/* >out/all; chmod 750 out/all; echo said; echo warned >&2',
  'src/a': 'one',
}
const BUILD = '--input src --input optional --output out --env MODE -- sh build.sh'
const runsIn = (dir) => fs.readFileSync(`${dir.cacheDir}/runs`, 'utf8').split('\n').length - 1

t.test(
  'a hit restores outputs, modes and messages, and any change misses with its reason',
  async (t) => {
    const dir = project(FILES)
    t.equal((await dir.run(BUILD)).outcome, 'miss')
    dir.remove('out')
    fs.utimesSync(`${dir.cwd}/src/a`, 1, 1)
    const startMs = Date.now()
    t.match(await dir.run(BUILD, { UNLISTED: 'x' }), {
      code: 0,
      outcome: 'local hit',
      stdout: /^said\n$/,
      stderr: /^warned\n/,
    })
    const { mode, mtimeMs } = fs.statSync(`${dir.cwd}/out/all`)
    t.same(
      [String(dir.read('out/all')), mode & 0o777, mtimeMs >= startMs, runsIn(dir)],
      ['one', 0o750, true, 1],
    )
    t.same(fs.readdirSync(`${dir.cwd}/out`), ['all', 'empty'])

    for (const [files, reason] of [
      [{ 'src/a': 'two' }, 'src/a changed'],
      [{ 'src/b': '' }, 'src/b added'],
      [{ optional: '' }, 'optional added'],
      [{ 'aria.toml': '' }, 'aria.toml added'],
      [{ 'build.sh': `${FILES['build.sh']} ` }, 'build.sh changed'],
    ]) {
      dir.remove('out')
      dir.write(files)
      t.has(await dir.run(BUILD), { outcome: 'miss', why: reason })
    }
    dir.remove('out')
    await dir.run(`${BUILD} -DDEBUG`, { MODE: 'a', LANG: 'C' })
    t.match(
      (await dir.cli(['explain'])).stdout,
      /missed:\n {2}flag -DDEBUG added\n {2}variable LANG added\n {2}variable MODE added/,
    )
    t.match(
      (await dir.cli(['stats'])).stdout,
      /Hit rate: +12\.5%\nLocal hits: +1\n.*Misses: +7\n.*Time saved: +\d/s,
    )
  },
)

t.test('an output that is edited in place is an input too', async (t) => {
  for (const line of [
    '--input src --output src/f -- sh edit.sh',
    '--output src/f -- sed -i s/foo/bar/ src/f',
  ]) {
    const dir = project({ 'edit.sh': 'sed -i s/foo/bar/ src/f' })
    const outcomes = []
    for (const word of ['one', 'two', 'one']) {
      dir.write({ 'src/f': `foo ${word}` })
      outcomes.push((await dir.run(line)).outcome)
      if (outcomes.length < 3) await dir.run(line)
      t.equal(String(dir.read('src/f')), `bar ${word}`)
    }
    t.same(outcomes, ['miss', 'miss', 'local hit'])
  }
})

t.test('what one command made is an input of another that edits it', async (t) => {
  const dir = project({})
  for (const word of ['one', 'two']) {
    dir.write({ in: `foo ${word}` })
    fs.rmSync(`${dir.cwd}/f`, { force: true })
    await dir.run('--output f -- cp in f')
    await dir.run('--output f -- sed -i s/foo/bar/ f')
    t.equal(String(dir.read('f')), `bar ${word}`)
  }
})

t.test(
  'an output that the command overwrites unseen is no input, and a link is never replaced',
  async (t) => {
    const dir = project({})
    const outcomes = []
    for (const content of ['1', '2', '2', '1']) {
      dir.write({ in: content })
      outcomes.push((await dir.run('--input . --output out -- sh -c cat<in>out')).outcome)
    }
    t.same(outcomes, ['miss', 'miss', 'local hit', 'local hit'])

    const copy = () =>
      dir.run(['--input', 'in', '--output', 'linked', '--', 'sh', '-c', 'cp in linked'])
    await copy()
    dir.remove('linked')
    dir.write({ real: 'old' })
    fs.symlinkSync('real', `${dir.cwd}/linked`)
    t.match(await copy(), { outcome: 'uncached', why: 'linked is a link' })
    t.equal(String(dir.read('real')), '1')
  },
)

t.test('the root is swapped only where a path starts with it', async (t) => {
  const workspace = new Workspace('/usr', '/usr')
  for (const text of ['/usr', '-I/usr/a', 'a.o: /usr/a.c', '-DX="/usr"', 'a:/usr', '\x1b[K/usr/a'])
    t.notMatch(workspace.withoutRoot(text), '/usr', text)
  for (const text of ['../usr/a', 'lib/usr/a', 'a-b/usr', '/usr2', '/opt/usr'])
    t.equal(workspace.withoutRoot(text), text)
})

t.test('a name that starts with two dots is no step up', async (t) => {
  const dir = project({ 'sub/keep': '', 'cfg/..data/x': 'one', 'cfg/.../y..': 'one' })
  for (const file of ['cfg/..data/x', 'cfg/.../y..']) {
    const show = () => dir.run(`--input sub/../${file} -- cat sub/../${file}`)
    t.match(await show(), { outcome: 'miss', stdout: 'one' })
    t.match(await show(), { outcome: 'local hit' })
    dir.write({ [file]: 'two' })
    t.match(await show(), { outcome: 'miss', stdout: 'two' })
  }
})

t.test('a declared command gets every variable, and a fixed date', async (t) => {
  const given = {
    ANY: '1',
    'odd.name': '2',
    IFS: '3',
    SHLVL: '7',
    TZ: 'Asia/Tokyo',
    LC_ALL: 'no_SUCH',
  }
  const dir = project({}, given)
  const { stdout, stderr } = await dir.run('--input none -- env')
  const got = Object.fromEntries(
    stdout
      .trim()
      .split('\n')
      .map((line) => line.split(/=(.*)/)),
  )
  const { PATH, HOME } = got
  const added = { SOURCE_DATE_EPOCH: '315532800', ZERO_AR_DATE: '1', ARIA_CACHE_OBSERVED: '1' }
  const plain = (await run('env', [], { env: { ...dir.variables, PATH, HOME } })).stdout
  t.same(
    stdout
      .split('\n')
      .filter((line) => !plain.includes(line))
      .sort(),
    Object.entries({ ...added, PWD: dir.cwd })
      .map((pair) => pair.join('='))
      .sort(),
  )
  t.has(got, given)
  t.match(stderr, /^aria-cache: miss/)
})

t.test('what is in doubt is not stored, and says why', async (t) => {
  for (const [script, code, why] of [
    ['echo x >out; exit 3', 3, /exit code 3/],
    ['echo x >out; kill -9 $$', 137, /exit code 137/],
    ['cat in >out; echo more >>in', 0, /writes in, which is no declared output/],
    ['cp in kept; echo x >in; cp in out; cp kept in', 0, /which is no declared output/],
    ['true', 0, /did not produce out/],
    ['cp in out; echo >other', 0, /writes other, which is no declared output/],
    ['cp in out; rm in', 0, /removes in, which is no declared output/],
    ['ln in out', 0, /has another name too/],
    ['mkfifo out', 0, /is a pipe or a device/],
    ['cp in out; sleep 5 >/dev/null 2>&1 &', 0, /left a process running/],
  ]) {
    const dir = project({ in: 'text' })
    t.match(await dir.run(['--input', 'in', '--output', 'out', '--', 'sh', '-c', script]), {
      code,
      outcome: 'miss',
      why,
    })
    t.notOk(fs.existsSync(`${dir.cacheDir}/v1/ac`))
  }
  const dir = project({ 'out/stale': '' })
  t.match(await dir.run('--cache-trust-declared --output out -- touch out/new'), {
    why: /out\/stale is left from an earlier build/,
  })
  t.match(await dir.run('-- printenv SECRET', { SECRET: 's' }), {
    stdout: 's\n',
    outcome: 'uncached',
    why: /cannot be inferred/,
  })
  t.match(await dir.run('--output x -- no-such-tool'), { code: 127, stderr: /command not found/ })
  t.match(await dir.run('--output x -- touch x', { ARIA_CACHE_LOCAL: `${dir.cwd}/out/stale` }), {
    code: 0,
    outcome: 'uncached',
  })
  t.match(await dir.run('--cache-verify=2 -- true'), {
    code: 2,
    stderr: /--cache-verify must be a rate/,
  })
  const piped = await run(
    'sh',
    ['-c', `echo data | ${process.execPath} ${BIN} run --input none -- cat`],
    { env: dir.variables },
  )
  t.match(piped, { stdout: /^data\n$/, stderr: /standard input/ })
})

t.test('a result that names its root is not used in another', async (t) => {
  const [first, second] = [project({}), project({})]
  const shared = { ARIA_CACHE_LOCAL: first.cacheDir }
  const outcomes = []
  for (const dir of [first, second, first]) {
    outcomes.push(
      (await dir.run(['--output', 'out', '--', 'sh', '-c', 'pwd >out'], shared)).outcome,
    )
    t.equal(String(dir.read('out')), `${dir.cwd}\n`)
  }
  t.same(outcomes, ['miss', 'miss', 'local hit'])
})

t.test("with trust, a depfile's inputs count, in every version that was seen", async (t) => {
  const dir = project({
    'make.sh': 'cat "$(cat choice)" >out; echo "out: choice $(cat choice)" >out.d',
    choice: 'a',
    a: '1',
    b: '2',
  })
  const outcomes = []
  for (const files of [{}, { b: '3' }, { a: '4' }, { choice: 'b' }, { choice: 'a' }]) {
    dir.write(files)
    await dir.settled()
    outcomes.push(
      `${(await dir.run('--cache-trust-declared --output out --depfile out.d -- sh make.sh')).outcome} ${dir.read('out')}`,
    )
  }
  t.same(outcomes, ['miss 1', 'local hit 1', 'miss 4', 'miss 3', 'local hit 4'])
})

t.test('a shim that hides another tool misses', async (t) => {
  const dir = project({
    'bin/tool': '#!/bin/sh\ncat version >out',
    version: '1',
  })
  fs.chmodSync(`${dir.cwd}/bin/tool`, 0o755)
  const build = () =>
    dir.run('--output out -- tool', { PATH: `${dir.cwd}/bin:${process.env.PATH}` })
  await build()
  dir.write({ version: '2' })
  t.has(await build(), { outcome: 'miss', why: 'version changed' })
})

t.test('a damaged or oversized local file is dropped and built again', async (t) => {
  const dir = project(FILES)
  const afresh = async () => {
    dir.remove('out')
    return (await dir.run(BUILD)).outcome
  }
  await dir.run(BUILD)
  const result = () =>
    filesIn(`${dir.cacheDir}/v1/ac`).find((file) => fs.readFileSync(file).includes('outputFiles'))
  for (const damage of [
    () => filesIn(`${dir.cacheDir}/v1/cas`).map((file) => flipBit(file, 1)),
    () => flipBit(result(), -30),
    () => fs.truncateSync(result(), 2 ** 33),
  ]) {
    damage()
    t.same(
      [await afresh(), await afresh(), String(dir.read('out/all'))],
      ['miss', 'local hit', 'one'],
    )
  }
})

t.test('of parallel runs for one key, one produces', async (t) => {
  const dir = project({ 'build.sh': 'sleep 0.5; echo run >>"$ARIA_CACHE_LOCAL/runs"; echo >out' })
  const results = await Promise.all([1, 2, 3, 4].map(() => dir.run(BUILD)))
  t.same(
    [results.map(({ outcome }) => outcome).sort(), runsIn(dir)],
    [['local hit', 'local hit', 'local hit', 'miss'], 1],
  )
})

t.test('the local cache cleans itself up, and purges older formats', async (t) => {
  const dir = project({}, { ARIA_CACHE_LOCAL_SIZE: '500k' })
  const old = `${dir.cacheDir}/v0/cas`
  fs.mkdirSync(old, { recursive: true })
  const blobs = () => filesIn(`${dir.cacheDir}/v1/cas`)
  for (let n = 0; n < 4; n++) {
    await dir.run([
      '--output',
      `out${n}`,
      '--',
      'sh',
      '-c',
      `head -c ${300 * KIB} /dev/urandom >out${n}`,
    ])
    const marked = () => blobs().filter((file) => file.endsWith('.marked')).length
    if (n > 0)
      await eventually(
        'a pass has run',
        () =>
          !fs.existsSync(`${dir.cacheDir}/v1/locks/clean-up`) &&
          marked() === 1 &&
          blobs().length === 2,
      )
  }
  t.notOk(fs.existsSync(old))
  t.equal(
    (
      await dir.run([
        '--output',
        'out3',
        '--',
        'sh',
        '-c',
        `head -c ${300 * KIB} /dev/urandom >out3`,
      ])
    ).outcome,
    'local hit',
  )
})
