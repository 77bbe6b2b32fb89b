import t from 'tap'
import { writer } from '../support/api.js'
import { blake3, diskUsage, eventually, KIB, MIB, seeded } from '../support/data.js'
import { openRequest } from '../support/http.js'
import { startServer } from '../support/servers.js'
import { codec, keyOf, openDisk, openMemory } from '../support/stores.js'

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

for (const workers of [1, 2]) {
  t.test(`with ${workers} workers, uploads that dribble shut no other writer out`, async (t) => {
    const server = await startServer(t, {
      server: { workers },
      storage: { max_size: '16MiB' },
      auth: { tokens: [writer('hog'), writer('other')] },
    })
    const sockets = []
    for (let id = 0; id < 6; id++) {
      const headers = { authorization: 'Bearer hog', 'content-length': 8 * MIB }
      sockets.push(await openRequest(server.url, 'PUT', `/kv/${id}`, headers))
      sockets.at(-1).write(seeded(id, 4 * MIB))
    }
    const dribble = setInterval(() => sockets.map((socket) => socket.write('x')), 20)
    const other = server.as('other')
    try {
      await eventually('it is full', async () => (await other.metric('reserved_bytes')) > 15 * MIB)
      for (const bytes of [seeded('small', 100 * KIB), seeded('large', 3 * MIB)])
        t.equal((await other.put(`/cas/${blake3(bytes)}`, bytes)).status, 200)
      t.ok(diskUsage(server.dir) <= 16 * MIB)
      for (const socket of sockets) socket.write(Buffer.alloc(4 * MIB - 100 * KIB))
      await eventually('one is told why', () =>
        sockets.some(({ received }) => /^HTTP\/1.1 503.*hold the most/s.test(received)),
      )
    } finally {
      clearInterval(dribble)
      for (const socket of sockets) socket.destroy()
    }
    await eventually('all is released', async () => (await other.metric('reserved_bytes')) === 0)
  })
}
