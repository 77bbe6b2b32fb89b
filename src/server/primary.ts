import { setTimeout } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import type { AccessFiles } from '../auth/access-files.js'
import type { Authenticator } from '../auth/authenticator.js'
import type { MemoryBudget } from '../cache/memory-budget.js'
import { RemovalLog } from '../cache/removals/removal-log.js'
import { CacheLink } from '../cluster/cache/cache-link.js'
import { SharedParts } from '../cluster/shared-parts.js'
import type { Access, PortName } from '../cluster/worker-calls.js'
import { shareOf } from '../cluster/worker-count.js'
import type { WorkerPool } from '../cluster/worker-pool.js'
import { type Address, UNIX_PREFIX } from '../config/address.js'
import type { Draft } from '../config/draft/draft.js'
import { sectionsNeedingRestart } from '../config/restart.js'
import type { Config } from '../config/schema.js'
import type { Codec } from '../content/codec.js'
import { announceStop } from '../store/disk/folder/lock.js'
import type { Store } from '../store/store.js'
import type { Logger } from '../telemetry/logger.js'
import type { Metrics } from '../telemetry/metrics.js'
import { VERSION } from '../version.js'
import type { Observers } from './events.js'
import { deadlineAfter, LAST_CALLS_MS } from './in-flight.js'
import { openPort, type Port } from './port.js'
import { startServing } from './serving.js'
import { createSharing } from './sharing.js'
import { narrowedTls, readTlsFiles, reloadedTls } from './tls-files.js'

export interface RunningServer {
  url: string
  grpcUrl: string | undefined
  log: Logger
  metrics: Metrics
  memory: MemoryBudget
  /**
   * Takes over the access settings and the certificate, and resolves once every worker has. For
   * settings that cannot be loaded it throws at once, and changes nothing.
   */
  reload(config: Config): Promise<void>
  /**
   * For settings that cannot be loaded: takes away the access that they no longer give. Resolves
   * once every worker has, to whether anything changed.
   */
  revoke(draft: Draft): Promise<boolean>
  /** Drains and stops. Calling it again with `now` cuts the transfers that are left. */
  close(options?: { now?: boolean }): Promise<void>
}

export interface PrimaryParts {
  config: Config
  workers: number
  access: Access
  files: AccessFiles
  authenticator: Authenticator
  observers: Observers
  codec: Codec
  store: Store
  pool: WorkerPool
}

/** The first worker, which also has the ports and the store. Once it listens, it closes the store. */
export async function runPrimary(parts: PrimaryParts): Promise<RunningServer> {
  const { config, workers, files, authenticator, observers, store, pool } = parts
  const { log, metrics } = observers
  let { access } = parts
  const share = shareOf(config, workers)
  const { url: upstreamUrl } = config.upstream
  const sharing = createSharing(observers)
  const removals = new RemovalLog(store.entries, store.documents, (message) => log.warn(message))
  // Only those who have one pay for loading its code.
  const upstream = upstreamUrl
    ? await (await import('../upstream/open.js')).openUpstream(
        upstreamUrl,
        { config, store, codec: parts.codec, memory: sharing.memory, removals },
        observers,
      )
    : undefined
  const shared = new SharedParts(share, store, observers, removals, upstream)
  const serving = await startServing({
    ...parts,
    config: share,
    store: store.entries,
    storeStatus: store.status,
    sharing,
    tls: access.tls,
    shared: shared.services,
    xcode: config.xcode.listen && { space: store.folderSpace },
    cacheLink: workers > 1 ? new CacheLink((own) => shared.coordinator.join(own)) : undefined,
  })
  shared.addPrimary(serving.flush)

  const ports: Partial<Record<PortName, Port>> = {}
  async function listen(port: PortName, address: Address): Promise<string> {
    ports[port] = await openPort(port, address, access.tls !== undefined, (socket) =>
      port === 'xcode' ? serving.accept(port, socket) : pool.deal({ port, socket }),
    )
    return ports[port].url
  }

  /** `deadline` ends the wait for what is open now, and `cut` also that for the very last requests. */
  async function stop(deadline: AbortSignal, cut: AbortSignal): Promise<void> {
    await Promise.all([pool.finish(deadline), serving.finish(deadline)])
    await upstream?.flush(deadline)
    for (const port of Object.values(ports)) port.close()
    const lastCalls = deadlineAfter(LAST_CALLS_MS, cut)
    await Promise.all([pool.hangUp(), serving.hangUp(lastCalls)])
    // Only on a disk is the queue sure to be there for the next server, which is waiting.
    await upstream?.close(
      config.storage.backend === 'disk' ? deadlineAfter(LAST_CALLS_MS, cut) : deadline,
    )
    await Promise.all([pool.closeCaches(), serving.close()])
    await shared.close()
    await pool.end()
  }

  let url: string
  let grpcUrl: string | undefined
  try {
    await pool.start({
      ...observers,
      start: (worker) => shared.start(worker, access, serving.connections),
      serveHere: ({ port, socket }) => serving.accept(port, socket),
    })
    grpcUrl = config.grpc.listen && (await listen('grpc', config.grpc.listen))
    if (grpcUrl?.startsWith('grpc')) shared.grpcPort = Number(new URL(grpcUrl).port)
    if (config.xcode.listen) await listen('xcode', config.xcode.listen)
    url = await listen('http', config.server.listen)
  } catch (error) {
    await stop(AbortSignal.abort(), AbortSignal.abort())
    throw error
  }

  upstream?.start(serving.cache)
  const { backend, dir } = config.storage
  const where = backend === 'memory' ? {} : { dir }
  log.info(
    {
      url,
      grpcUrl,
      xcodeSocket: config.xcode.listen?.path,
      version: VERSION,
      workers,
      backend,
      ...where,
      ...store.status.usage(),
    },
    `listening on ${url}`,
  )
  if (url.startsWith('http')) {
    const origin = url.replace(/\/\/(?:0\.0\.0\.0|\[::\]):/, '//localhost:')
    log.info(`the dashboard is at ${origin}${config.server.base_path}/ui/`)
  }
  serving.connections.warnIfFew(config.server.max_transfers)
  // Only our own user can open one of our Unix sockets.
  const hasTcp = Object.values(ports).some((port) => !port.url.startsWith(UNIX_PREFIX))
  if (authenticator.isOpen && hasTcp) {
    const rights = authenticator.letsAnyoneWrite ? 'read and write' : 'read'
    log.warn(`no tokens are configured: any local user can ${rights}`)
  }
  function warnIfShut(): void {
    if (authenticator.isShut) log.warn('no credential is in force: every request is refused')
  }
  warnIfShut()

  function takeOver(next: Access): Promise<void> {
    serving.reload(next)
    access = next
    warnIfShut()
    return pool.reload(access)
  }

  let closing: Promise<void> | undefined
  const cutShort = new AbortController()
  async function drain(): Promise<void> {
    const { signal } = cutShort
    if (backend !== 'memory') announceStop(dir)
    serving.startDraining()
    pool.startDraining()
    await setTimeout(config.server.drain_delay, undefined, { signal }).catch(() => {})
    await stop(deadlineAfter(config.server.shutdown_timeout, signal), signal)
    await store.close()
  }

  return {
    url,
    grpcUrl,
    log,
    metrics,
    memory: sharing.memory,
    reload(next) {
      const tls = readTlsFiles(next.server)
      const auth = files.resolve(next, authenticator.isOpen)
      // Only a restart turns TLS on or off.
      const reached = takeOver({ auth, tls: access.tls && reloadedTls(access.tls, tls) })
      const sections = sectionsNeedingRestart(config, next)
      if (sections.length > 0) log.warn({ sections }, 'these changed settings need a restart')
      return reached
    },
    async revoke(draft) {
      const tls = access.tls && narrowedTls(access.tls, draft.tls)
      const next = { tls, auth: files.narrow(access.auth, draft) }
      if (isDeepStrictEqual(next, access)) return false
      await takeOver(next)
      return true
    },
    close({ now = false } = {}) {
      if (now) cutShort.abort()
      closing ??= drain()
      return closing
    },
  }
}
