import type { Socket } from 'node:net'
import { Authenticator } from '../auth/authenticator.js'
import { CacheLink } from '../cluster/cache/cache-link.js'
import { type ChannelToPrimary, servicesOver } from '../cluster/services.js'
import { openInWorker } from '../cluster/store/replication.js'
import type { Access, PortName, Report, Setup, WorkerCalls } from '../cluster/worker-calls.js'
import { Codec } from '../content/codec.js'
import { returnFreedMemory } from '../runtime/memory-return.js'
import { valuesIn } from '../telemetry/metric-sums.js'
import { createObservers } from './events.js'
import { deadlineAfter, LAST_CALLS_MS } from './in-flight.js'
import { type Serving, startServing } from './serving.js'
import { createSharing } from './sharing.js'
import { bucketOptionsOf, hotBytesOf } from './store-options.js'

type Started = Awaited<ReturnType<typeof startWorker>>

/** A worker beside the primary, which tells it what to do. */
export class FurtherWorker implements WorkerCalls {
  isDraining = false
  /** The primary's first call sets it. */
  #starting!: Promise<Started>
  #serving: Serving | undefined
  readonly #deadline = new AbortController()
  readonly #cacheLink: CacheLink

  constructor(private readonly channel: ChannelToPrimary) {
    this.#cacheLink = new CacheLink(() => channel.remote('coordinator'))
    channel.serve({ worker: this, cache: this.#cacheLink.calls })
  }

  accept(port: PortName, socket: Socket): void {
    this.#serving?.accept(port, socket)
  }

  async ping(): Promise<void> {}

  async start(setup: Setup): Promise<void> {
    this.#starting = startWorker(this.channel, this.#cacheLink, setup)
    this.#serving = (await this.#starting).serving
    returnFreedMemory(this.#serving.cache.memory)
  }

  async reload(access: Access): Promise<void> {
    const { serving } = await this.#starting
    serving.reload(access)
  }

  async report(): Promise<Report> {
    const { serving, observers } = await this.#starting
    await serving.flush()
    const { metrics, activity } = observers
    return { metrics: await valuesIn(metrics.registry), activity: activity.take(Date.now()) }
  }

  async startDraining(): Promise<void> {
    this.isDraining = true
    this.#serving?.startDraining()
  }

  async finish(): Promise<void> {
    await this.#serving?.finish(this.#deadline.signal)
  }

  async hangUp(): Promise<void> {
    await this.#serving?.hangUp(deadlineAfter(LAST_CALLS_MS, this.#deadline.signal))
  }

  async cut(): Promise<void> {
    this.#deadline.abort()
  }

  async close(): Promise<void> {
    const { serving, idle } = await this.#starting
    await serving.close()
    await idle?.()
  }
}

async function startWorker(channel: ChannelToPrimary, cacheLink: CacheLink, setup: Setup) {
  const { config, access } = setup
  const services = servicesOver(channel, setup.serviceNames)
  const write = (line: string): void => void services.log.write(line).catch(() => {})
  const observers = await createObservers(config.log, { write })
  const { log, metrics } = observers
  metrics.watchProcess()
  const codec = await Codec.create(config.storage.compression)
  const { store, idle } = await openInWorker(services, {
    codec,
    hotBytes: hotBytesOf(config),
    bucketOptions: () => bucketOptionsOf(config, metrics),
    warning: (message) => log.warn(message),
  })
  const serving = await startServing({
    config,
    authenticator: new Authenticator(access.auth),
    tls: access.tls,
    observers,
    sharing: createSharing(observers),
    codec,
    store,
    storeStatus: store,
    shared: services,
    cacheLink,
  })
  return { serving, observers, idle }
}
