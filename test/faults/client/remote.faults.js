import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { orUndefined } from '../../../dist/errors.js'
import { eventually } from '../../support/data.js'
import { BUILD, startRemote } from '../../support/remote-cache.js'
import { needs } from '../../support/tools.js'

const remote = await startRemote(t)
const { checkout } = remote

const ci = checkout('main', 'write-secret')
await ci.run(BUILD)
await ci.cli(['flush'])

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
  remote.tamper = async () => {
    await eventually('it compiles', () => (compiler ??= fs.readdirSync('/proc').find(isCompiler)))
    remote.tamper = undefined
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
  remote.tamper = (url) => (url.includes('/ac/') ? setTimeout(1300) : undefined)
  t.equal((await build(dev)).outcome, 'miss')
  t.same(fs.readdirSync(dev.cwd), ['build.sh', 'out'])
  remote.tamper = () => new Promise(() => {})
  t.match(await checkout('main').run(`--cache-readonly ${BUILD}`), {
    code: 0,
    outcome: 'miss',
    why: /remote cache is slow/,
  })
})

t.test('a dead remote fails nothing, and gets its uploads later', async (t) => {
  const dev = checkout('later', 'write-secret')
  remote.tamper = (_url, answer) => {
    answer.status = 503
  }
  for (const more of ['', ' again'])
    t.match(await dev.run(BUILD + more), { code: 0, why: /remote cache is.*503/ })
  t.match(await dev.cli(['flush']), { code: 0, stderr: /2 uploads are still waiting/ })
  remote.tamper = undefined
  t.equal((await dev.cli(['flush'])).stderr, '')
  t.equal((await checkout('later').run(BUILD)).outcome, 'remote hit')
})
