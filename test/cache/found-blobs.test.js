import t from 'tap'
import { FoundBlobs } from '../../dist/cache/found-blobs.js'
import { DigestList } from '../../dist/content/digest-list.js'
import { purge } from '../support/api.js'
import { chunkClient, GRPC } from '../support/chunks.js'
import { sha256, text } from '../support/data.js'
import { digest } from '../support/protobuf.js'
import { startServer } from '../support/servers.js'

t.test('a blob that was found is missing once it has gone, and in other namespaces', async (t) => {
  const server = await startServer(t, { grpc: GRPC })
  const [here, elsewhere] = ['a', 'b'].map((namespace) => chunkClient(t, server, namespace))
  const bytes = text(1000)
  for (const remove of [() => here.delete(bytes), () => purge(server, { namespace: 'a' })]) {
    await here.put(bytes)
    t.same([await here.lacks(bytes), await here.lacks(bytes)], [false, false])
    t.ok(await elsewhere.lacks(bytes))
    await remove()
    t.ok(await here.lacks(bytes))
  }
})

t.test('only a small blob of the same hash, size and epoch is not looked up again', async (t) => {
  const hash = sha256('a')
  const sameSlot = `${hash.slice(0, -1)}0`
  const large = sha256('b')
  const sizes = { [hash]: 5, [large]: 20_000 }
  let asked
  const store = {
    epoch: 1,
    async statBlobs(_, hashes) {
      asked = hashes.toString('hex').match(/.{64}/g) ?? []
      this.onLookup?.()
      return asked.map((one) => sizes[one] && { logicalBytes: sizes[one] })
    },
  }
  const found = new FoundBlobs(store)
  const digests = [
    [large, 20_000],
    [hash, 5],
    [hash, 6],
    [sameSlot, 5],
  ].map(([hash, sizeBytes]) => digest({ hash, sizeBytes }))
  const lookups = async () => {
    t.same(await found.areStored('', new DigestList(digests)), [true, true, false, false])
    return asked.length
  }
  t.same([await lookups(), await lookups()], [4, 3])
  store.epoch = undefined
  t.same([await lookups(), await lookups()], [4, 4])
  Object.assign(store, { epoch: 2, onLookup: () => Object.assign(store, { epoch: 3 }) })
  t.same([await lookups(), await lookups(), await lookups()], [4, 4, 3])
})
