import { setTimeout } from 'node:timers/promises'
import { AccessFiles } from '../auth/access-files.js'
import { Authenticator } from '../auth/authenticator.js'
import { shareOf, workerCount } from '../cluster/worker-count.js'
import { WorkerPool } from '../cluster/worker-pool.js'
import { SCOPES, type Scope } from '../config/permissions.js'
import type { Config } from '../config/schema.js'
import { Codec } from '../content/codec.js'
import { usableResources } from '../system/resources.js'
import { createObservers } from './events.js'
import { openStore } from './open-store.js'
import type { RunningServer } from './primary.js'
import { readTlsFiles } from './tls-files.js'

/**
 * Checks what could stop a start, opens the store and serves it. `openScopes` is what everybody gets
 * if nothing about access is configured.
 */
export async function startServer(
  config: Config,
  openScopes: readonly Scope[] = SCOPES,
): Promise<RunningServer> {
  const files = new AccessFiles(openScopes)
  const auth = files.resolve(config, true)
  const authenticator = new Authenticator(auth)
  authenticator.checkListening([config.server.listen, config.grpc.listen ?? []].flat())
  const access = { auth, tls: readTlsFiles(config.server) }
  const observers = await createObservers(config.log)
  const codec = await Codec.create(config.storage.compression)
  const workers = workerCount(config, usableResources())
  const pool = new WorkerPool(workers - 1, new URL('./worker-main.js', import.meta.url))
  // A store opens mostly in other threads, in about the time that the routes' code takes to load.
  const opening = openStore(shareOf(config, workers), codec, observers)
  try {
    const [store, { runPrimary }] = await Promise.all([
      opening,
      // Loading blocks this thread, so the store first gets a moment to start its own.
      setTimeout(5).then(() => import('./primary.js')),
    ])
    const parts = { config, workers, access, files, authenticator, observers, codec }
    return await runPrimary({ ...parts, store, pool })
  } catch (error) {
    await pool.end()
    await opening.then((store) => store.close()).catch(() => {}) // The first cause is the one to tell.
    throw error
  }
}
