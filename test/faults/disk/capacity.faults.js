import t from 'tap'
import { diskUsage, eventually, inLanes, KIB, MIB, seeded } from '../../support/data.js'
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

t.test('a store whose index alone is over the high watermark still keeps entries', async (t) => {
  const first = await openDisk(t, { maxBytes: 1024 * MIB })
  await inLanes(256, 10_000, (n) => first.put(keyOf(n, 'n'.repeat(200)), Buffer.from('x')))
  await first.close()
  const watermarks = { highWatermark: 0.2, lowWatermark: 0.1 }
  const store = await openDisk(t, { dir: first.dir, maxBytes: 12 * MIB, ...watermarks })
  await store.put(keyOf('new'), Buffer.from('kept'))
  await eventually('no eviction is under way', () => store.epoch !== undefined)
  t.equal(String(await store.get(keyOf('new'))), 'kept')
  t.equal(store.seen.evicted.size, 0)
})
