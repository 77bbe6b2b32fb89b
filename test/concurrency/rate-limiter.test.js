import t from 'tap'
import { RateLimiter } from '../../dist/concurrency/rate-limiter.js'
import { orUndefined } from '../../dist/errors.js'

/** How many uses a name gets before it is refused. */
function useUp(limiter, name) {
  let uses = 0
  while (orUndefined(() => limiter.take(name) ?? true)) uses++
  return uses
}

t.test('names that use up the total leave a part to each other name', async (t) => {
  let nowMs = 0
  t.capture(Date, 'now', () => nowMs)
  const limiter = new RateLimiter(60, 'reports')
  const uses = Array.from({ length: 1000 }, (_, name) => useUp(limiter, String(name)))
  t.same(uses.slice(0, 10), Array(10).fill(60))
  t.ok(uses[10] > 30 && uses[100] > 0)
  t.equal(
    uses.reduce((sum, count) => sum + count),
    1200,
    'all of them together are still bounded',
  )
  nowMs += 60_000
  t.equal(useUp(limiter, '999'), 60)
})
