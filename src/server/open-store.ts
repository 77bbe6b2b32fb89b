import { type Config, cachePolicyOf, evictionPolicyOf } from '../config/schema.js'
import type { Codec } from '../content/codec.js'
import { DiskStore } from '../store/disk/disk-store.js'
import { isReadOnly } from '../store/disk/format/layout.js'
import { ReadOnlyStore } from '../store/disk/read-only-store.js'
import { MemoryStore } from '../store/memory-store.js'
import type { Store } from '../store/store.js'
import { type Observers, reportStoreEvents } from './events.js'
import { hotBytesOf, s3OptionsOf } from './store-options.js'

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
  if (backend === 'disk') {
    return (isReadOnly(dir) ? ReadOnlyStore : DiskStore).open(
      { dir, policy, hotBytes },
      codec,
      events,
    )
  }

  // The SDK takes a while to load, so only this backend pays for it.
  const { BucketStore } = await import('../store/bucket/bucket-store.js')
  // An entry that leaves the read cache has not left the cache.
  const disk = await DiskStore.open({ dir, policy: evictionPolicyOf(config), hotBytes }, codec, {
    ...events,
    evicted() {},
  })
  const { metrics } = observers
  const store = await BucketStore.open(s3OptionsOf(config, metrics), disk, codec, events)
  metrics.gauge('s3_up', 'Whether S3 answers', () => Number(store.isUp))
  metrics.gauge(
    'local_stored_bytes',
    'Space that the read cache occupies',
    () => disk.usage().storedBytes,
  )
  return store
}
