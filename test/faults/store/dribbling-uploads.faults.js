import t from 'tap'
import { writer } from '../../support/api.js'
import { blake3, diskUsage, eventually, KIB, MIB, seeded } from '../../support/data.js'
import { openRequest } from '../../support/http.js'
import { startServer } from '../../support/servers.js'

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
