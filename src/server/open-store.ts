import { type Config, cachePolicyOf, evictionPolicyOf } from '../config/schema.js'
import type { Codec } from '../content/codec.js'
import { CacheError, SetupError } from '../errors.js'
import { DiskStore } from '../store/disk/disk-store.js'
import { MemoryStore } from '../store/memory-store.js'
import type { Store } from '../store/store.js'
import { type Observers, reportStoreEvents } from './events.js'
import { bucketOptionsOf, hotBytesOf } from './store-options.js'

/** Opens the configured backend. */
export async function openStore(
  config: Config,
  codec: Codec,
  observers: Observers,
): Promise<Store> {
  const { backend, dir } = config.storage
  const hotBytes = hotBytesOf(config)
  const policy = cachePolicyOf(config)
  const events = reportStoreEvents(observers)
  if (backend === 'memory') return new MemoryStore(policy, codec, events)
  if (backend === 'disk')
    return DiskStore.open({ dir, policy, hotBytes, mayBeReadOnly: true }, codec, events)

  const { metrics } = observers
  const options = bucketOptionsOf(config, metrics)
  // Both load before the wait for the folder, which a server that is stopping may still have.
  const bucket = await options.connect()
  const { BucketStore } = await import('../store/bucket/bucket-store.js')
  // An entry that leaves the read cache has not left the cache.
  const disk = await DiskStore.open({ dir, policy: evictionPolicyOf(config), hotBytes }, codec, {
    ...events,
    evicted() {},
  })
  const store = await BucketStore.open(bucket, options, disk, codec, events).catch((error) => {
    throw error instanceof CacheError
      ? new SetupError(`storage.${backend}: ${error.message}.`)
      : error
  })
  metrics.gauge(`${backend}_up`, `Whether ${bucket.title} answers`, () => Number(store.shared.isUp))
  metrics.gauge(
    'local_stored_bytes',
    'Space that the read cache occupies',
    () => disk.usage().storedBytes,
  )
  return store
}
