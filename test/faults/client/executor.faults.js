// What the client does when its executor fails.
import fs from 'node:fs'
import os from 'node:os'
import t from 'tap'
import { FRONTS, LAUNCHER, project } from '../../support/client.js'
import { eventually, tempDir } from '../../support/data.js'
import { failure, startFarm } from '../../support/farm.js'
import { freePort } from '../../support/http.js'
import { succeed } from '../../support/servers.js'
import { here, never, sorting, THERE, TRUSTING } from '../../support/sorting.js'
import { needs } from '../../support/tools.js'

t.test(
  'an action is followed across dropped connections, and started again if it is lost',
  async (t) => {
    const farm = await startFarm(t)
    const dir = sorting(farm.url)
    farm.hold = async () => {
      for (const waits of [1, 2]) {
        await farm.named()
        farm.cut()
        await eventually('it asks again', () => farm.count('WaitExecution') === waits)
      }
    }
    t.match(await dir.sort(), THERE)
    t.equal(farm.count('Execute'), 1)

    farm.hold = async () => {
      farm.hold = () => {}
      await farm.named()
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
        // A compile with a script behind it goes to an executor only on trust.
        { ARIA_CACHE_EXECUTOR: farm.url, ...TRUSTING },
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
