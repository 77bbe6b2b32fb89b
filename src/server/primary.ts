import { setTimeout } from 'node:timers/promises'
import type { Authenticator } from '../auth/authenticator.js'
import { type Address, UNIX_PREFIX } from '../config/address.js'
import { sectionsNeedingRestart } from '../config/restart.js'
import type { Config } from '../config/schema.js'
import type { Codec } from '../content/codec.js'
import type { Store } from '../store/store.js'
import type { Logger } from '../telemetry/logger.js'
import type { Metrics } from '../telemetry/metrics.js'
import { VERSION } from '../version.js'
import type { Observers } from './events.js'
import { openPort, type Port, type PortName } from './port.js'
import { startServing } from './serving.js'
import { SharedParts } from './shared-parts.js'
import { reloadedTls } from './tls-files.js'
import type { Access } from './workers/worker-calls.js'
import { shareOf } from './workers/worker-count.js'
import type { WorkerPool } from './workers/worker-pool.js'

export interface RunningServer {
  url: string
  grpcUrl: string | undefined
  log: Logger
  metrics: Metrics
  /**
   * Takes over the access settings and the certificate, and resolves once every worker has. For
   * settings that cannot be loaded it throws at once, and changes nothing.
   */
  reload(config: Config): Promise<void>
  /** Drains and stops. Calling it again with `now` cuts the transfers that are left. */
  close(options?: { now?: boolean }): Promise<void>
}

export interface PrimaryParts {
  config: Config
  workers: number
  access: Access
  readAccess(config: Config): Access
  authenticator: Authenticator
  observers: Observers
  codec: Codec
  store: Store
  pool: WorkerPool
}

/** The first worker, which also has the ports and the store. Once it listens, it closes the store. */
export async function runPrimary(parts: PrimaryParts): Promise<RunningServer> {
  const { config, workers, authenticator, observers, store, pool } = parts
  const { log, metrics } = observers
  let { access } = parts
  const share = shareOf(config, workers)
  const { url: upstreamUrl } = config.upstream
  // Only those who have one pay for loading its code.
  const upstream = upstreamUrl
    ? await (await import('./open-upstream.js')).openUpstream(upstreamUrl, parts, observers)
    : undefined
  const shared = new SharedParts(share, store, observers, upstream)
  const serving = await startServing({
    ...parts,
    config: share,
    tls: access.tls,
    primary: shared.calls,
    jobKeys: shared.jobKeys,
    upstream: upstream?.calls,
    xcode: config.xcode.listen && { space: store.folderSpace },
    joinPeers: workers > 1 ? (peer) => shared.hub.join(peer) : undefined,
  })

  const ports: Partial<Record<PortName, Port>> = {}
  async function listen(port: PortName, address: Address): Promise<string> {
    ports[port] = await openPort(port, address, access.tls !== undefined, (socket) =>
      port === 'xcode' ? serving.accept(port, socket) : pool.deal({ port, socket }),
    )
    return ports[port].url
  }

  async function stop(deadline: AbortSignal): Promise<void> {
    ports.grpc?.close()
    ports.xcode?.close()
    const others = pool.finish(deadline)
    await serving.finish(deadline, () => others.then(ports.http?.close))
    await upstream?.close(deadline)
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
    await stop(AbortSignal.abort())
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
      ...store.usage(),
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
  if (authenticator.isOpen && hasTcp)
    log.warn('no tokens are configured: any local user can read and write')

  let closing: Promise<void> | undefined
  const cutShort = new AbortController()
  async function drain(): Promise<void> {
    const { signal } = cutShort
    serving.startDraining()
    pool.startDraining()
    await setTimeout(config.server.drain_delay, undefined, { signal }).catch(() => {})
    const timer = globalThis.setTimeout(() => cutShort.abort(), config.server.shutdown_timeout)
    await stop(signal).finally(() => clearTimeout(timer))
    await store.close()
  }

  return {
    url,
    grpcUrl,
    log,
    metrics,
    reload(next) {
      const { auth, tls } = parts.readAccess(next)
      // Only a restart turns TLS on or off.
      const nextAccess = { auth, tls: access.tls && reloadedTls(access.tls, tls) }
      serving.reload(nextAccess)
      access = nextAccess
      if (authenticator.isShut) {
        log.warn('no credential is configured any more: every request is refused')
      }
      const sections = sectionsNeedingRestart(config, next)
      if (sections.length > 0) log.warn({ sections }, 'these changed settings need a restart')
      return pool.reload(access)
    },
    close({ now = false } = {}) {
      if (now) cutShort.abort()
      closing ??= drain()
      return closing
    },
  }
}
