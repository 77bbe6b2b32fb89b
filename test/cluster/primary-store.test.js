import t from 'tap'
import { PrimaryReader } from '../../dist/cluster/store/primary-reader.js'
import { PrimaryStore } from '../../dist/cluster/store/primary-store.js'
import { storeCalls } from '../../dist/cluster/store/store-calls.js'
import { storeContract } from '../store/contract.js'
import { overPipe } from '../support/channels.js'
import { codec, forTest, openMemory } from '../support/stores.js'

storeContract(t, async (t, policy) => {
  const store = openMemory(t, policy)
  const { calls } = await overPipe(t, storeCalls(store, store))
  const far = await PrimaryStore.open(calls, new PrimaryReader(calls), codec)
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
