import t from 'tap'
import { eventually, KIB, MIB, seeded } from '../../support/data.js'
import { codec, keyOf, openDisk, openMemory } from '../../support/stores.js'

const FRAME_BYTES = 256 * KIB

/** An upload that brings so many frames, and then waits. Resolves once the store has taken them. */
async function stall(store, key, writer, frames) {
  const upload = {}
  const hasStalled = new Promise((stalled) => {
    async function* content() {
      for (let at = 0; at < frames; at++) {
        const frame = await codec.encode(seeded(`${key.name} ${at}`, FRAME_BYTES))
        yield { ...frame, offset: at * FRAME_BYTES }
      }
      await new Promise((finish) => {
        upload.finish = finish
        stalled()
      })
    }
    upload.outcome = store.writeFrames(key, content(), { writer }).catch((error) => error)
  })
  await Promise.race([hasStalled, upload.outcome])
  return upload
}

/** Each has room for 30 frames, and not for 32. */
const SPACES = {
  'a disk store': (t) => openDisk(t, { maxBytes: 8.25 * MIB }),
  'a rule on disk': (t) => openDisk(t, { rules: [{ match: '*', maxBytes: 8 * MIB }] }),
  'a memory store': (t) => openMemory(t, { maxBytes: 8 * MIB }),
  'a rule in memory': (t) => openMemory(t, { rules: [{ match: '*', maxBytes: 8 * MIB }] }),
}

for (const [space, open] of Object.entries(SPACES)) {
  t.test(`in ${space}, the longest stalled upload of the largest holder gives way`, async (t) => {
    const store = await open(t)
    const modest = await stall(store, keyOf('modest'), 'modest', 4)
    const hogs = []
    for (const id of [1, 2]) hogs.push(await stall(store, keyOf(id), 'hog', 13))
    const bytes = seeded('other', MIB)
    t.ok(await store.put(keyOf('other'), bytes, { writer: 'other' }))
    t.ok((await store.get(keyOf('other'))).equals(bytes))
    t.match(await hogs[0].outcome, { code: 'unavailable', message: /hold the most/ })
    t.notOk(await store.has(keyOf(1)))
    for (const upload of [modest, hogs[1]]) {
      upload.finish()
      t.equal(await upload.outcome, true)
    }
  })

  t.test(
    `in ${space}, one credential may hold it all, but takes nothing from a lesser`,
    async (t) => {
      const store = await open(t)
      const modest = await stall(store, keyOf('modest'), 'modest', 2)
      const first = await stall(store, keyOf(1), 'hog', 24)
      const second = stall(store, keyOf(2), 'hog', 8)
      if (store.dir) await eventually('it is full', () => store.reservedBytes > 7.5 * MIB)
      else t.match(await (await second).outcome, { code: 'no-room' })
      modest.finish()
      t.equal(await modest.outcome, true)
      first.finish()
      t.equal(await first.outcome, true)
      const last = await second
      last.finish?.()
      await last.outcome
    },
  )
}
