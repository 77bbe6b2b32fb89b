import type { Config } from '../config/schema.js'
import type { Resources } from '../system/resources.js'

const MIB = 2 ** 20
/** More must be asked for: each costs memory, and few networks keep this many busy. */
const MAX_AUTO_WORKERS = 8
/** The most that clients can make a worker hold. The hot cache comes on top. */
const WORKER_BYTES = 600 * MIB

/** How many workers serve, the primary included. */
export function workerCount(
  { server, storage }: Config,
  { cores, memoryBytes }: Resources,
): number {
  if (server.workers !== 'auto') return server.workers
  if (storage.backend === 'memory') return 1
  const spareBytes = memoryBytes - storage.hot_cache_size
  // The other half is for the writer thread, for compression and for the kernel's networking.
  const fitting = Math.min(Math.floor(cores / 2), Math.floor(spareBytes / WORKER_BYTES))
  return Math.max(1, Math.min(fitting, MAX_AUTO_WORKERS))
}

/** The settings of one worker, with its share of the hot cache. */
export function shareOf(config: Config, workers: number): Config {
  const hot_cache_size = Math.floor(config.storage.hot_cache_size / workers)
  return { ...config, storage: { ...config.storage, hot_cache_size } }
}
