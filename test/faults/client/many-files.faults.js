import t from 'tap'
import { FRONTS, project } from '../../support/client.js'
import { filesIn } from '../../support/data.js'
import { needs } from '../../support/tools.js'

const { skip } = needs('strace')
if (skip) t.plan(0, skip)
const shell = (script) => ['--output', 'out', '--', '/bin/sh', '-c', script]

t.test('20,000 files in and 2,000 out are stored, and hit', async (t) => {
  const files = Array.from({ length: 20_000 }, (_, n) => [`in/${n % 10}/${n}`, `${n}`])
  const dir = project(Object.fromEntries(files), {}, FRONTS['aria-run'])
  const build = async () => (await dir.run(shell('cp -r in/0 out && cat in/*/* | cksum'))).outcome
  t.equal(await build(), 'miss')
  dir.remove('out')
  t.same([await build(), filesIn(`${dir.cwd}/out`).length], ['local hit', 2000])
})
