import fs from 'node:fs'
import t from 'tap'
import { eventually, MIB, seeded, tempDir } from '../../support/data.js'
import { keyOf, openDisk, openMemory } from '../../support/stores.js'

const DAY_MS = 86_400_000
const POLICY = { maxBytes: 32 * MIB }
const realNow = Date.now

async function write(store, from, to, offsetMs) {
  Date.now = () => realNow() + offsetMs
  try {
    for (let n = from; n < to; n++) await store.put(keyOf(n, '', 'cas'), seeded(n, 100_000))
  } finally {
    Date.now = realNow
  }
}

async function survivors(store, from, to) {
  const keys = Array.from({ length: to - from }, (_, n) => keyOf(from + n, '', 'cas'))
  return (await store.stat(keys)).filter(Boolean).length
}

const SET_UPS = {
  'after a restart': async (t) => {
    const first = await openDisk(t, POLICY)
    await write(first, 0, 400, DAY_MS)
    await first.close()
    return openDisk(t, { ...POLICY, dir: first.dir })
  },
  'after the index was rebuilt': async (t) => {
    const dir = tempDir()
    const first = await openDisk(t, { ...POLICY, dir })
    await write(first, 0, 400, 365 * DAY_MS)
    await first.close()
    fs.rmSync(`${dir}/index`, { recursive: true })
    return openDisk(t, { ...POLICY, dir })
  },
  'while it runs': async (t) => {
    const store = await openDisk(t, POLICY)
    await write(store, 0, 400, DAY_MS)
    return store
  },
  'in memory': async (t) => {
    const store = openMemory(t, POLICY)
    await write(store, 0, 400, DAY_MS)
    return store
  },
}

for (const [when, filled] of Object.entries(SET_UPS)) {
  t.test(`a clock that is put back ${when} leaves the order of eviction alone`, async (t) => {
    const store = await filled(t)
    await write(store, 400, 850, 0)
    t.same([await survivors(store, 0, 400), await survivors(store, 700, 850)], [0, 150])
  })
}

t.test('a clock that is behind for a moment expires nothing when it is put right', async (t) => {
  const policy = {
    ...POLICY,
    ttlMs: 7 * DAY_MS,
    intervalMs: 20,
    rules: [{ match: 'brief', ttlMs: 1 }],
  }
  for (const store of [await openDisk(t, policy), openMemory(t, policy)]) {
    await write(store, 0, 10, 0)
    await write(store, 10, 20, -30 * DAY_MS)
    await store.put(keyOf('expires', 'brief'), seeded(0, 10))
    await eventually('it has looked for expired entries', () => store.seen.evicted.ttl)
    t.equal(await survivors(store, 0, 20), 20)
  }
})

t.test('a rebuilt index has blob files in the order of their arrival', async (t) => {
  const policy = { maxBytes: 16 * MIB, dir: tempDir() }
  const first = await openDisk(t, policy)
  await write(first, 0, 70, DAY_MS)
  await write(first, 70, 120, 0)
  await first.close()
  fs.rmSync(`${policy.dir}/index`, { recursive: true })
  const store = await openDisk(t, policy)
  await write(store, 120, 180, 0)
  t.same([await survivors(store, 0, 10), await survivors(store, 70, 180)], [0, 110])
})
