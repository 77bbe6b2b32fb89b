import t from 'tap'
import { diskUsage, inLanes, KIB, MIB, seeded } from '../../support/data.js'
import { keyOf, openDisk } from '../../support/stores.js'

for (const [name, maxBytes, sizes] of [
  ['tiny entries', 2 * MIB, [200]],
  ['mixed entries', 16 * MIB, [300, 5 * KIB, 60 * KIB, 200, 900 * KIB, 20 * KIB]],
]) {
  t.test(`the folder never outgrows its size, and refuses no write, with ${name}`, async (t) => {
    const store = await openDisk(t, { maxBytes })
    const count = Math.ceil((3 * maxBytes * sizes.length) / sizes.reduce((a, b) => a + b + 150))
    let peak = 0
    const sampler = setInterval(() => {
      // A walk can see both a file that is evicted and the one that replaces it, but not twice.
      peak = Math.max(peak, Math.min(diskUsage(store.dir), diskUsage(store.dir)))
    }, 10)
    t.teardown(() => clearInterval(sampler))
    await inLanes(32, Math.min(count, 16_000), (n) =>
      store.put(keyOf(n), seeded(n, sizes[n % sizes.length])),
    )
    t.ok(peak <= maxBytes && peak > maxBytes * 0.7, `the peak is ${peak} of ${maxBytes}`)
    t.ok(store.seen.evicted.size > 0)
  })
}
