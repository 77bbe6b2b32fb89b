import t from 'tap'
import { SharedChecks } from '../../dist/cache/shared-checks.js'

t.test('lookups share the first check that starts after they came', async (t) => {
  const shared = new SharedChecks()
  let started = 0
  const check = async () => {
    const number = ++started
    await new Promise(setImmediate)
    if (number === 1) throw new Error('the first fails')
    return number
  }
  const run = (value = 'same', key = 'key') =>
    shared.run(key, Buffer.from(value), check).catch(() => 1)
  const first = run()
  await Promise.resolve() // Its check begins.
  const waiting = Array.from({ length: 15 }, () => run())
  t.same(await Promise.all([first, run('other'), run('same', 'another key')]), [1, 2, 3])
  const late = run()
  t.same(await Promise.all(waiting), Array(15).fill(4))
  t.same([await late, await run(), started], [5, 6, 6])
})
