import assert from 'node:assert/strict'
import fs from 'node:fs'
import fc from 'fast-check'
import t from 'tap'
import { cases, KIB, MIB, seeded } from '../../support/data.js'
import { keyOf, openDisk, openMemory } from '../../support/stores.js'

const MAX_BYTES = 4 * MIB
/**
 * An entry may be evicted only after this much else has been written or used since its last use.
 */
const SAFE_BYTES = MAX_BYTES * 0.4

const id = fc.nat(120)
const size = fc.oneof(fc.nat(500), fc.nat(20 * KIB), fc.nat(20 * KIB), fc.nat(400 * KIB))
const step = fc.oneof(
  {
    weight: 60,
    arbitrary: fc.record({ op: fc.constant('put'), id, size, ifAbsent: fc.boolean() }),
  },
  { weight: 30, arbitrary: fc.record({ op: fc.constantFrom('get', 'has'), id }) },
  { weight: 8, arbitrary: fc.record({ op: fc.constant('delete'), id }) },
  { weight: 1, arbitrary: fc.record({ op: fc.constantFrom('reopen', 'rebuild') }) },
)

/** A map that knows which of its entries the store is free to have evicted. */
class Model {
  entries = new Map()
  clock = 0

  use(id, bytes = this.entries.get(id).bytes) {
    this.clock += bytes.length
    this.entries.set(id, { bytes, usedAt: this.clock })
  }

  observe(id, isPresent) {
    const entry = this.entries.get(id)
    if (isPresent) {
      assert.ok(entry, `entry ${id} came back from the dead`)
      this.use(id)
    } else if (entry) {
      assert.ok(this.clock - entry.usedAt > SAFE_BYTES, `entry ${id} went too early`)
      this.entries.delete(id)
    }
  }

  forgetRecency() {
    for (const entry of this.entries.values()) entry.usedAt = -Infinity
  }
}

async function play(steps, open) {
  const model = new Model()
  let store = await open(undefined, { maxBytes: MAX_BYTES })
  let evicted = 0
  const finalReads = Array.from({ length: 121 }, (_, id) => ({ op: 'get', id }))
  try {
    for (const [n, { op, id, size, ifAbsent }] of [...steps, ...finalReads].entries()) {
      if (op === 'put') {
        const bytes = seeded(n, size)
        const isStored = await store.put(keyOf(id), bytes, { ifAbsent })
        if (ifAbsent) model.observe(id, !isStored)
        if (isStored) model.use(id, bytes)
      } else if (op === 'get') {
        const bytes = await store.get(keyOf(id), n % 2 ? 'plain' : 'zstd')
        model.observe(id, bytes !== undefined)
        assert.ok(!bytes || bytes.equals(model.entries.get(id).bytes), `entry ${id} is wrong`)
      } else if (op === 'has') {
        model.observe(id, await store.has(keyOf(id)))
      } else if (op === 'delete') {
        model.observe(id, await store.delete(keyOf(id)))
        model.entries.delete(id)
      } else if (store.dir) {
        await store.close()
        evicted += store.seen.evicted.size
        if (op === 'rebuild') {
          fs.rmSync(`${store.dir}/index`, { recursive: true })
          model.forgetRecency()
        }
        store = await open(undefined, { dir: store.dir, maxBytes: MAX_BYTES })
      }
      assert.ok(store.usage().storedBytes <= MAX_BYTES)
      assert.equal(store.seen.corrupt, 0)
    }
    assert.ok(store.usage().entries <= model.entries.size)
    return evicted + store.seen.evicted.size
  } finally {
    await store.close()
  }
}

for (const [name, open] of Object.entries({ disk: openDisk, memory: openMemory })) {
  t.test(`the ${name} store behaves like a map that forgets only old entries`, async (t) => {
    let evicted = 0
    const steps = fc.array(step, { minLength: 500, maxLength: 700 })
    const property = fc.asyncProperty(steps, async (steps) => {
      evicted += await play(steps, open)
    })
    await fc.assert(property, { ...cases(4), endOnFailure: true })
    t.ok(evicted > 0, `${evicted} entries were evicted on the way`)
  })
}
