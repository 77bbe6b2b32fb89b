import type { Config } from '../../config/schema.js'
import type { Codec } from '../../content/codec.js'
import { hotBytesOf, s3OptionsOf } from '../../server/store-options.js'
import { DiskWorkerReader } from '../../store/disk/reader/worker-reader.js'
import type { Telemetry } from '../../telemetry/telemetry.js'
import type { Channel } from '../../concurrency/calls/channel.js'
import { RemoteReader } from './primary-reader.js'
import { RemoteStore } from './primary-store.js'
import type { StoreCalls } from './store-calls.js'

export interface Following {
  store: RemoteStore
  /** Resolves once the uses that it has seen have reached the store. */
  idle?(): Promise<void>
}

/** The primary's store, for a further worker. It reads for itself wherever the store has a leader. */
export async function followStore(
  channel: Channel,
  leaders: readonly string[],
  config: Config,
  codec: Codec,
  { log, metrics }: Telemetry,
): Promise<Following> {
  const followDisk = async (calls: StoreCalls): Promise<RemoteStore> => {
    const remote = new RemoteReader(calls)
    if (!leaders.includes('disk')) return RemoteStore.open(calls, remote, codec)
    const follower = await DiskWorkerReader.open({
      leader: channel.remote('disk'),
      remote,
      codec,
      hotBytes: hotBytesOf(config),
      warning: (message) => log.warn(message),
    })
    return RemoteStore.open(calls, follower, codec)
  }
  const calls = channel.remote<StoreCalls>('store')
  if (!leaders.includes('bucket')) return { store: await followDisk(calls) }

  const { followBucket } = await import('../../store/bucket/worker-reader.js')
  const copies = await followDisk(channel.remote('copies'))
  const reader = await followBucket(s3OptionsOf(config, metrics), copies, channel.remote('bucket'))
  return {
    store: await RemoteStore.open(calls, reader, codec),
    idle: () => reader.useTracker.idle(),
  }
}
