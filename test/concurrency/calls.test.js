import { once } from 'node:events'
import net from 'node:net'
import t from 'tap'
import { Channel } from '../../dist/concurrency/calls/channel.js'
import { RemoteReader } from '../../dist/cluster/store/primary-reader.js'
import { RemoteStore } from '../../dist/cluster/store/primary-store.js'
import { storeCalls } from '../../dist/cluster/store/store-calls.js'
import { CacheError } from '../../dist/errors.js'
import { storeContract } from '../store/contract.js'
import { MIB, seeded, tempDir } from '../support/data.js'
import { codec, forTest, openMemory } from '../support/stores.js'

/** Resolves to the service as the other end of a socket sees it. */
async function connect(t, service) {
  const server = net.createServer().listen(`${tempDir()}/socket`)
  await once(server, 'listening')
  const near = new Channel(net.connect(server.address()))
  const far = new Channel((await once(server, 'connection'))[0])
  server.close()
  t.teardown(() => near.close())
  far.serve('service', service)
  return { remote: near.remote('service'), far }
}

t.test('calls of any size begin in order, with their arguments as they were', async (t) => {
  const begun = []
  const { remote } = await connect(t, {
    async echo(n, bytes) {
      begun.push(n)
      return bytes
    },
  })
  const bytesOf = (n) => seeded(n, n % 50 === 0 ? 3 * MIB : n)
  const echoes = Array.from({ length: 200 }, (_, n) => {
    const bytes = bytesOf(n)
    const echo = remote.echo(n, bytes)
    bytes.fill(0)
    return echo
  })
  t.ok((await Promise.all(echoes)).every((bytes, n) => bytes.equals(bytesOf(n))))
  t.same(begun, [...echoes.keys()])
})

t.test('a function among the arguments can be called until the call ends', async (t) => {
  let kept
  const { remote } = await connect(t, {
    async twice(double) {
      kept = double
      return double(await double(1))
    },
  })
  t.equal(await remote.twice(async (n) => 2 * n), 4)
  await t.rejects(kept(1), /its call has ended/)
  const own = new RangeError('its own')
  t.equal(await remote.twice(() => Promise.reject(own)).catch((error) => error), own)
})

t.test('errors keep their code, and the end fails open and later calls', async (t) => {
  const { remote, far } = await connect(t, {
    refuse: () => Promise.reject(new CacheError('no-room', 'full')),
    crash: () => Promise.reject(new TypeError('a bug')),
    never: () => new Promise(() => {}),
  })
  const refusal = await remote.refuse().catch((error) => error)
  t.ok(refusal instanceof CacheError && refusal.code === 'no-room')
  t.notOk((await remote.crash().catch((error) => error)) instanceof CacheError)
  const open = remote.never()
  far.close()
  await t.rejects(open, { code: 'unavailable' })
  await t.rejects(remote.refuse(), { code: 'unavailable' })
})

storeContract(t, async (t, policy) => {
  const store = openMemory(t, policy)
  const { remote } = await connect(t, storeCalls(store, store))
  const far = await RemoteStore.open(remote, new RemoteReader(remote), codec)
  return forTest(
    t,
    Object.assign(far, {
      usage: () => store.usage(),
      documents: store.documents,
      close() {},
    }),
    store,
  )
})
