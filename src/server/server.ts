import { setTimeout } from 'node:timers/promises'
import { Gate } from '../auth/gate.js'
import { createCache } from '../cache/cache.js'
import type { Config } from '../config/schema.js'
import { Codec } from '../content/codec.js'
import { Chronicle } from '../insight/chronicle.js'
import type { Logger } from '../telemetry/logger.js'
import type { Metrics } from '../telemetry/metrics.js'
import { createTelemetry } from '../telemetry/telemetry.js'
import { VERSION } from '../version.js'
import { buildApp } from './app.js'
import { failureReporter } from './failure-report.js'
import { Listener } from './http/listener.js'
import { openStore } from './open-store.js'
import type { Services } from './services.js'
import { readTlsFiles } from './tls-files.js'

export interface RunningServer {
  url: string
  grpcUrl: string | undefined
  log: Logger
  metrics: Metrics
  /** Takes over the access settings and the certificate. Changes nothing if it throws. */
  reload(config: Config): void
  /** Drains and stops. Calling it again with `now` cuts the transfers that are left. */
  close(options?: { now?: boolean }): Promise<void>
}

/** Opens the store, wires the parts together and listens. */
export async function startServer(config: Config): Promise<RunningServer> {
  const grpcAddress = config.grpc.listen
  const gate = new Gate(config.auth, [config.server.listen, ...(grpcAddress ? [grpcAddress] : [])])
  const tls = readTlsFiles(config.server)
  const telemetry = await createTelemetry(config.log)
  const { log, metrics, activity } = telemetry
  const codec = await Codec.create()
  const store = await openStore(config, codec, telemetry)
  metrics.watchUsage(() => store.usage())

  let closing: Promise<void> | undefined
  const cutShort = new AbortController()
  let grpcUrl: string | undefined
  const chronicle = new Chronicle(activity, store.notebook, (message) => log.warn(message))
  const services: Services = {
    ...telemetry,
    config,
    cache: createCache(store, codec, config, telemetry),
    store,
    gate,
    chronicle,
    reportFailure: failureReporter(metrics, log),
    isDraining: () => closing !== undefined,
    grpcPort: () => (grpcUrl?.startsWith('grpc') ? Number(new URL(grpcUrl).port) : null),
  }
  const http = new Listener((await buildApp(services)).routing, config.server, tls)
  // The gRPC library takes a while to load, so only those who use it pay for it.
  const grpc =
    grpcAddress && new (await import('./grpc/listener.js')).GrpcListener(grpcAddress, services, tls)
  const listeners = grpc ? [http, grpc] : [http]

  async function stop(deadline: AbortSignal): Promise<void> {
    await Promise.all(listeners.map((listener) => listener.close(deadline)))
    await chronicle.close()
    await store.close()
  }

  let url: string
  try {
    grpcUrl = await grpc?.listen()
    url = await http.listen()
  } catch (error) {
    await stop(AbortSignal.abort())
    throw error
  }

  const { backend, dir } = config.storage
  const where = backend === 'memory' ? {} : { dir }
  log.info(
    { url, grpcUrl, version: VERSION, backend, ...where, ...store.usage() },
    `listening on ${url}`,
  )
  if (gate.isOpen) log.warn('no tokens are configured: any local user can read and write')

  async function drain(): Promise<void> {
    const { signal } = cutShort
    for (const listener of listeners) listener.startDraining()
    await setTimeout(config.server.drain_delay, undefined, { signal }).catch(() => {})
    const timer = globalThis.setTimeout(() => cutShort.abort(), config.server.shutdown_timeout)
    await stop(signal).finally(() => clearTimeout(timer))
  }

  return {
    url,
    grpcUrl,
    log,
    metrics,
    reload(next) {
      const nextTls = readTlsFiles(next.server)
      gate.reload(next.auth)
      if (nextTls) for (const listener of listeners) listener.setTls(nextTls)
    },
    close({ now = false } = {}) {
      if (now) cutShort.abort()
      closing ??= drain()
      return closing
    },
  }
}
