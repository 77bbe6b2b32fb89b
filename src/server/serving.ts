import type { Socket } from 'node:net'
import type { TlsOptions } from 'node:tls'
import { PEOPLE_ROUTES } from '../admin/people/routes.js'
import { adminRoutes } from '../admin/routes.js'
import type { Authenticator } from '../auth/authenticator.js'
import type { BuildCapture } from '../builds/capture/capture.js'
import { MarkedRequests } from '../builds/routes/marked-requests.js'
import { type Cache, createCache } from '../cache/cache.js'
import { SplicedEntries } from '../cache/chunks/spliced-entries.js'
import type { CacheLink } from '../cluster/cache/cache-link.js'
import type { SharedServices } from '../cluster/services.js'
import type { Access, PortName } from '../cluster/worker-calls.js'
import { cacheSettingsOf } from '../config/schema.js'
import type { Codec } from '../content/codec.js'
import { DASHBOARD_ROUTES } from '../dashboard/routes.js'
import { GRPC_PROTOCOLS, HTTP_PROTOCOLS, PROTOCOLS } from '../protocols/index.js'
import type { Entries } from '../store/entries.js'
import type { FolderSpace } from '../store/folder-space.js'
import { descriptorLimit } from '../system/descriptor-limit.js'
import { ConnectionBudget } from './connection-budget.js'
import { type Observers, reportCacheEvents } from './events.js'
import { failureReporter } from './failure-report.js'
import { buildApp } from './http/app.js'
import { Listener } from './http/listener.js'
import type { ServerServices } from './server-services.js'
import type { Sharing } from './sharing.js'

const ROUTE_GROUPS = [...HTTP_PROTOCOLS, adminRoutes, ...PEOPLE_ROUTES, ...DASHBOARD_ROUTES]

export interface ServingParts extends Pick<ServerServices, 'config' | 'storeStatus'> {
  store: Entries
  shared: SharedServices
  authenticator: Authenticator
  tls: TlsOptions | undefined
  observers: Observers
  sharing: Sharing
  codec: Codec
  /** Undefined for a worker that is the only one. */
  cacheLink: CacheLink | undefined
  /** Given to the one worker that serves Xcode. */
  xcode?: { space: FolderSpace | undefined }
}

export interface Serving {
  cache: Cache
  connections: ConnectionBudget
  accept(port: PortName, socket: Socket): void
  /** Changes nothing if it throws. */
  reload(access: Access): void
  /** Resolves once the primary has what this worker has seen of builds. */
  flush(): Promise<void>
  startDraining(): void
  /** Waits for the requests that are open now, or until `deadline`. New ones are served meanwhile. */
  finish(deadline: AbortSignal): Promise<void>
  /** Once the ports are closed: ends all connections, with the requests that `deadline` finds. */
  hangUp(deadline: AbortSignal): Promise<void>
  close(): Promise<void>
}

/** What every worker runs, the primary too: the cache rules, the routes and the listeners. */
export async function startServing(parts: ServingParts): Promise<Serving> {
  const { config, store, shared, cacheLink, authenticator, tls, observers, codec } = parts
  const { log, metrics } = observers
  const { upstream } = shared
  const { memory, reportGiveWay } = parts.sharing
  const connections = new ConnectionBudget(
    descriptorLimit(),
    memory,
    observers,
    reportGiveWay('descriptors'),
  )
  authenticator.jobTokens.useKeys(shared.jobKeys)
  if (shared.people) authenticator.people.useRecords(shared.people)
  const events = reportCacheEvents(observers, config.storage.ac_conflict)
  const settings = cacheSettingsOf(config)
  const { url } = config.upstream
  // Only those who have one pay for loading its code.
  const behind =
    url && upstream
      ? (await import('../upstream/with-upstream.js')).withUpstream(
          url,
          config.upstream,
          store,
          upstream,
        )
      : undefined
  const cache = createCache(behind?.store ?? store, codec, settings, events, {
    memory,
    descriptors: connections,
    onSlotTaken: reportGiveWay('transfers'),
    otherWorkers: cacheLink,
    removals: shared.removals,
    savings: shared.savings,
    wrap: behind?.wrap,
  })
  cacheLink?.attach(cache)
  metrics.gauge('open_transfers', 'Uploads and streamed downloads', () => cache.transfers.openCount)
  const capture = await captureFor(shared, { cache, metrics })
  let isDraining = false
  const services: ServerServices = {
    // First, since a further worker's also has the primary's ends of `log` and `store`.
    ...shared,
    ...observers,
    config,
    cache,
    events,
    store: new SplicedEntries(store, codec),
    storeStatus: parts.storeStatus,
    authenticator,
    connections,
    protocols: PROTOCOLS,
    marked: capture && new MarkedRequests(capture),
    reportGiveWay,
    reportFailure: failureReporter(metrics, log),
    isDraining: () => isDraining,
  }
  const http = new Listener((await buildApp(ROUTE_GROUPS, services)).routing, services, tls)
  const grpc = config.grpc.listen && (await grpcListener(services, tls, capture))
  const xcode =
    parts.xcode &&
    (await (await import('./xcode-listener.js')).xcodeListener(services, parts.xcode.space))
  const listeners = { http, grpc, xcode }

  return {
    cache,
    connections,
    accept: (port, socket) => listeners[port]?.accept(socket),
    reload(access) {
      authenticator.reload(access.auth)
      if (access.tls) for (const listener of [http, grpc]) listener?.setTls(access.tls)
    },
    flush: async () => capture?.flush(),
    startDraining() {
      isDraining = true
      for (const listener of Object.values(listeners)) listener?.startDraining()
    },
    async finish(deadline) {
      await Promise.all(Object.values(listeners).map((listener) => listener?.finish(deadline)))
    },
    async hangUp(deadline) {
      await Promise.all(Object.values(listeners).map((listener) => listener?.close(deadline)))
    },
    async close() {
      authenticator.people.close()
      await capture?.close()
      await cache.close()
      connections.close()
    },
  }
}

/** Undefined in a server that records no builds. */
async function captureFor(
  { builds }: SharedServices,
  { cache, metrics }: Pick<ServerServices, 'cache' | 'metrics'>,
) {
  if (await builds.whyOff()) return undefined
  const { BuildCapture } = await import('../builds/capture/capture.js')
  return new BuildCapture(builds, cache, metrics)
}

/** Only those who use gRPC pay for loading it. */
async function grpcListener(
  services: ServerServices,
  tls: TlsOptions | undefined,
  capture: BuildCapture | undefined,
) {
  const { GrpcListener } = await import('./grpc/listener.js')
  const { withBuilds } = await import('../protocols/builds/index.js')
  const protocols = await Promise.all(GRPC_PROTOCOLS.map((load) => load()))
  return new GrpcListener(withBuilds(protocols, capture), services, tls)
}
