// How the client speaks to an executor, and what it does when that goes wrong.
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import os from 'node:os'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { BuildCache } from '../../dist/client/index.js'
import { makeCertificate, makeClientCertificate } from '../support/certificate.js'
import { FRONTS, LAUNCHER, project } from '../support/client.js'
import { eventually, MIB, tempDir } from '../support/data.js'
import { failure, startFarm } from '../support/farm.js'
import { freePort } from '../support/http.js'
import { launch, succeed } from '../support/servers.js'
import { needs } from '../support/tools.js'

const THERE = { code: 0, outcome: 'miss', why: /^it ran on the executor;/ }
const here = (reason) => ({
  code: 0,
  outcome: 'miss',
  why: new RegExp(`^it ran here: .*${reason}`),
})
const TRUSTING = { ARIA_CACHE_TRUST_DECLARED: '1' }
const never = () => new Promise(() => {})

/** A project in which each `sort` is a new command. */
function sorting(url, env, front = FRONTS['aria-run']) {
  const dir = project({}, { ARIA_CACHE_EXECUTOR: url, ...TRUSTING, ...env }, front)
  let round = 0
  const sort = async (more) => {
    dir.write({ in: `b\na${++round}\n` })
    fs.rmSync(`${dir.cwd}/out`, { force: true })
    const result = await dir.run('--output out -- sort in -o out', more)
    if (result.code === 0 && String(dir.read('out')) !== `a${round}\nb\n`)
      throw new Error('wrong output')
    return result
  }
  return { ...dir, sort }
}

for (const hash of ['sha256', 'blake3']) {
  t.test(`with ${hash}, only what is missing goes up, in batches or streams`, async (t) => {
    const farm = await startFarm(t, { hash, batchBytes: 50_000 })
    const names = ['empty', '\u{1f600}', '\uff21', "it's a $name", ...Array(40).keys()]
    const files = names.map((name, at) => [`tree/${name}`, randomBytes(at && 4000)])
    const dir = project(
      { ...Object.fromEntries(files), 'tree/sub/large': randomBytes(9 * MIB) },
      { ARIA_CACHE_EXECUTOR: `${farm.url}/a/b`, ...TRUSTING },
    )
    t.match(await dir.run('--input tree --output copy -- cp -R tree copy'), THERE)
    await succeed('diff', ['-r', 'tree', 'copy'], { cwd: dir.cwd })
    t.ok(farm.count('BatchUpdateBlobs') >= 4)
    t.same(
      [farm.count('Write'), farm.actions],
      [1, [{ instance: 'a/b', platform: {}, isCacheUsed: false }]],
    )

    farm.uploaded = 0
    t.match(await dir.run('--input tree --output other -- cp -R tree other'), THERE)
    t.equal(farm.count('Write'), 1)
    t.ok(farm.uploaded <= 4, 'the script, the two folders above it, and the action')
  })
}

t.test('its settings reach it, and the token of the cache does not', async (t) => {
  const farm = await startFarm(t)
  const dir = sorting(farm.url, { ARIA_CACHE_AUTH_TOKEN: 'cache-secret' })
  t.match(await dir.sort(), THERE)
  t.same(
    farm.calls.flatMap(({ headers }) => headers.authorization ?? []),
    [],
  )
  t.match(await dir.sort({ ARIA_CACHE_KEEP_ENV: '1' }), here('every secret'))

  farm.calls.length = 0
  const settings = {
    ARIA_CACHE_EXECUTOR_AUTH_TOKEN: 'farm-secret',
    ARIA_CACHE_EXECUTOR_PLATFORM: 'pool=a,b, container-image=docker://x@sha256:1=2',
  }
  t.match(await dir.sort(settings), THERE)
  t.same(
    [...new Set(farm.calls.map(({ headers }) => headers.authorization))],
    ['Bearer farm-secret'],
  )
  t.same(farm.actions.at(-1).platform, { 'container-image': 'docker://x@sha256:1=2', pool: 'a,b' })
  t.notMatch(String(Buffer.concat([...farm.blobs.values()])), /secret/)
  t.match((await dir.cli(['stats'])).stdout, /Misses: +3\nRan remotely: +2\n/)
})

t.test('a setting that cannot be is named', async (t) => {
  const dir = sorting('grpc://127.0.0.1:1')
  for (const [name, value] of [
    ['ARIA_CACHE_EXECUTOR', 'http://127.0.0.1:1'],
    ['ARIA_CACHE_EXECUTOR', 'grpc://user:secret@127.0.0.1:1'],
    ['ARIA_CACHE_EXECUTOR', 'grpc://127.0.0.1:99999'],
    ['ARIA_CACHE_EXECUTOR_TIMEOUT', 'soon'],
    ['ARIA_CACHE_EXECUTOR_PLATFORM', 'linux'],
    ['ARIA_CACHE_EXECUTOR_AUTH_TOKEN', 'a secret'],
    ['ARIA_CACHE_EXECUTOR_HEADERS', 'secret'],
    ['ARIA_CACHE_EXECUTOR_HEADERS', 'x-key=a\r\nb: secret'],
    ['ARIA_CACHE_EXECUTOR_HEADERS', ':path=secret'],
    ['ARIA_CACHE_EXECUTOR_HEADERS', 'te=secret'],
  ]) {
    const { code, stderr } = await dir.sort({ [name]: value })
    t.same(
      [code > 0, stderr.includes(`${name} must be`), stderr.includes('secret')],
      [true, true, false],
    )
  }
  t.throws(() => new BuildCache({ executor: { url: 'nowhere' } }), /executor must be grpc:/)
})

t.test('the library sends its misses there too', async (t) => {
  const { url } = await startFarm(t)
  const { cwd, cacheDir: dir, read } = project({ in: 'text' })
  const cache = new BuildCache({ cwd, dir, trustDeclared: true, executor: { url } })
  const result = await cache.run({ command: ['cp', 'in', 'out'], outputs: ['out'] })
  t.same([result.reasons[0], String(read('out'))], ['it ran on the executor', 'text'])
})

for (const [name, front] of Object.entries(FRONTS)) {
  t.test(`${name} checks its certificate, and shows one`, async (t) => {
    const authority = await makeCertificate()
    const { tls } = await makeClientCertificate('developer', authority)
    const farm = await startFarm(t, { tls: { ...authority, needsClient: true } })
    const own = { ARIA_CACHE_EXECUTOR_CERT: tls.cert_file, ARIA_CACHE_EXECUTOR_KEY: tls.key_file }
    const trusting = { ARIA_CACHE_EXECUTOR_CA: authority.tls.cert_file }
    const dir = sorting(farm.url, {}, front)
    t.match(await dir.sort(own), here('self.signed'))
    t.match(await dir.sort(trusting), here('UNAVAILABLE'))
    t.match(await dir.sort({ ARIA_CACHE_EXECUTOR_CA: 'missing.pem' }), here('missing.pem'))
    t.equal(farm.calls.length, 0)
    t.match(await dir.sort({ ...own, ...trusting }), THERE)
    t.match(await dir.sort({ ...own, NODE_EXTRA_CA_CERTS: authority.tls.cert_file }), THERE)
  })

  t.test(`Ctrl-C ends the wait of ${name}`, async (t) => {
    const farm = await startFarm(t)
    farm.hold = never
    const dir = sorting(farm.url, {}, front)
    dir.write({ in: 'a\n' })
    const args = [...front.slice(1), ...'--output out -- sort in -o out'.split(' ')]
    const temporary = tempDir()
    const waiting = launch(front[0], args, {
      cwd: dir.cwd,
      env: { ...dir.variables, TMPDIR: temporary },
    })
    await eventually('it is queued', () => farm.actions.length === 1)
    // It can cancel only an operation whose name has reached it, as asking again shows.
    while (farm.count('WaitExecution') === 0) {
      await setTimeout(200)
      farm.cut()
      await setTimeout(500)
    }
    waiting.child.kill('SIGINT')
    t.equal(await waiting.exited, 'SIGINT')
    await eventually('it is cancelled', () => farm.count('CancelOperation') === 1)
    t.same([fs.readdirSync(dir.cwd), fs.readdirSync(temporary)], [['in'], []])
    farm.hold = () => {}
    t.match(await dir.run('--output out -- sort in -o out'), THERE)
  })
}

t.test(
  'an action is followed across dropped connections, and started again if it is lost',
  async (t) => {
    const farm = await startFarm(t)
    const dir = sorting(farm.url)
    farm.hold = async () => {
      for (const waits of [1, 2]) {
        await setTimeout(200)
        farm.cut()
        await eventually('it asks again', () => farm.count('WaitExecution') === waits)
      }
    }
    t.match(await dir.sort(), THERE)
    t.equal(farm.count('Execute'), 1)

    farm.hold = async () => {
      farm.hold = () => {}
      await setTimeout(200)
      farm.forgetOperations()
      farm.cut()
      await never()
    }
    t.match(await dir.sort(), THERE)
    t.equal(farm.count('Execute'), 3)

    for (const call of ['FindMissingBlobs', 'BatchUpdateBlobs', 'Execute', 'Read']) {
      farm.before = (name) => {
        if (name !== call) return
        farm.before = () => {}
        farm.cut()
      }
      t.match(await dir.sort(), THERE, call)
    }
  },
)

t.test('inputs that have gone missing are sent again', async (t) => {
  const farm = await startFarm(t)
  const dir = sorting(farm.url)
  farm.hold = () => {
    farm.hold = () => {}
    farm.blobs.clear()
  }
  t.match(await dir.sort(), THERE)

  // A frontend may still remember a blob that the storage has lost.
  farm.hold = () => {
    farm.hold = () => {}
    farm.claimsAll = true
    farm.blobs.delete([...farm.blobs].find(([, bytes]) => String(bytes) === 'b\na2\n')[0])
  }
  t.match(await dir.sort(), THERE)
  t.equal(farm.count('Execute'), 4)

  farm.claimsAll = false
  farm.hold = () => farm.blobs.clear()
  t.match(await dir.sort(), here('FAILED_PRECONDITION'))
})

t.test('an executor that is down, refusing or wrong fails no build', async (t) => {
  t.match(await sorting(`grpc://127.0.0.1:${await freePort()}`).sort(), here('ECONNREFUSED'))
  t.match(await sorting((await startFarm(t, { executes: false })).url).sort(), here('not execute'))
  t.match(await sorting((await startFarm(t, { hash: 'md5' })).url).sort(), here('digest functions'))

  const farm = await startFarm(t)
  const dir = sorting(farm.url)
  for (const [call, code] of [
    ['GetCapabilities', 'UNAUTHENTICATED'],
    ['FindMissingBlobs', 'UNAVAILABLE'],
    ['BatchUpdateBlobs', 'PERMISSION_DENIED'],
    ['Execute', 'RESOURCE_EXHAUSTED'],
    ['Execute', 'FAILED_PRECONDITION'],
    ['Read', 'NOT_FOUND'],
  ]) {
    farm.before = (name) => name === call && Promise.reject(failure(code, 'naïve 100%'))
    t.match(await dir.sort(), here(`${code}: naïve 100%`))
  }
  farm.before = () => {}

  const isOutput = (bytes) => /^a\d+\nb\n$/.test(bytes)
  for (const alter of [(text) => text.replace('b', 'c'), (text) => `${text}c`, () => '']) {
    farm.alter = (bytes) => (isOutput(bytes) ? Buffer.from(alter(String(bytes))) : bytes)
    t.match(await dir.sort(), here('does not match its digest'))
  }
  farm.alter = (bytes) => bytes
  farm.alterTree = (tree) =>
    Buffer.from(tree.toString('latin1').replace('place', '../pl'), 'latin1')
  t.match(await dir.sort(), here('unusable name'))
  farm.alterTree = undefined
  t.match(await dir.sort(), THERE)
})

t.test('one that is too slow is cancelled, and then left alone', async (t) => {
  const farm = await startFarm(t)
  farm.hold = never
  const dir = sorting(farm.url, { ARIA_CACHE_EXECUTOR_TIMEOUT: '2s' })
  t.match(await dir.sort(), here('no result within 2 s'))
  t.match(await dir.sort(), here('less than a minute ago'))
  await eventually('it is cancelled', () => farm.count('CancelOperation') === 1)
  t.equal(farm.count('Execute'), 1)
  t.match((await dir.cli(['explain'])).stdout, /missed:\n {2}it ran here: the executor failed/)
})

t.test('a file that changes while the executor has it is not taken for the old one', async (t) => {
  const farm = await startFarm(t)
  const dir = project({ in: 'old' }, { ARIA_CACHE_EXECUTOR: farm.url, ...TRUSTING })
  farm.hold = () => dir.write({ in: 'new' })
  t.match(await dir.run('--output out -- cp in out'), here('in changed while the executor had it'))
  t.equal(String(dir.read('out')), 'new')
  farm.hold = () => {}
  dir.write({ in: 'old' })
  dir.remove('out')
  t.match(await dir.run('--output out -- cp in out'), THERE)
  t.equal(String(dir.read('out')), 'old')
})

/** The most lines with `+` that are open at once, where a line with `-` closes one. */
function peakOf(log) {
  let [now, peak] = [0, 0]
  for (const sign of fs.readFileSync(log, 'utf8').match(/[+-]/g)) {
    now += sign === '+' ? 1 : -1
    peak = Math.max(peak, now)
  }
  return peak
}

for (const [name, front] of Object.entries(FRONTS)) {
  t.test(
    `with ${name}, make -j32 has 32 there and only the cores here`,
    needs('make', 'gcc'),
    async (t) => {
      const farm = await startFarm(t)
      const log = `${tempDir()}/log`
      const sources = Array.from({ length: 32 }, (_, n) => [`${n}.c`, `int f${n};\n`])
      const dir = project(
        {
          ...Object.fromEntries(sources),
          // gcc runs this for the preprocessor and for the compiler, but not to answer a question.
          'tools/cc1': `#!/bin/sh\necho + >>${log}; sleep 0.03\n"$(gcc -print-prog-name=cc1)" "$@"; code=$?\necho - >>${log}; exit $code\n`,
          Makefile: `all: $(patsubst %.c,%.o,$(wildcard *.c))\n%.o: %.c\n\t${front.join(' ')} -- gcc -Btools/ -c $<\n`,
        },
        { ARIA_CACHE_EXECUTOR: farm.url },
      )
      fs.chmodSync(`${dir.cwd}/tools/cc1`, 0o755)
      farm.hold = async () => {
        await eventually('all are in flight', () => farm.actions.length === 32, 90_000)
        throw failure('INTERNAL', 'the workers are gone')
      }
      const { stderr } = await succeed('make', ['-sj32'], { cwd: dir.cwd, env: dir.variables })
      t.equal(stderr.match(/the workers are gone/g).length, 32)
      t.ok(peakOf(log) <= os.availableParallelism(), `${peakOf(log)} at once`)
      t.equal(fs.readdirSync(dir.cwd).filter((file) => file.endsWith('.o')).length, 32)
    },
  )
}

t.test('a command that holds a core can start others through the cache', async (t) => {
  const executor = `--cache-executor=grpc://127.0.0.1:${await freePort()}`
  const dir = project({ in: 'text' }, TRUSTING, FRONTS['aria-run'])
  const inner = `${LAUNCHER} ${executor} --cache-local=${dir.cacheDir}`
  const jobs = Array.from({ length: os.availableParallelism() }, (_, n) =>
    dir.run([
      ...[executor, '--env', 'XDG_RUNTIME_DIR', '--output', `${n}`, 'sh', '-c'],
      `sleep 0.3; ${inner} --output ${n} cp in ${n}`,
    ]),
  )
  for (const result of await Promise.all(jobs)) t.match(result, here('ECONNREFUSED'))
})
