import type { Socket } from 'node:net'
import { Authenticator } from '../auth/authenticator.js'
import type { Peers } from '../cluster/cache/cache-calls.js'
import type { Channel } from '../concurrency/calls/channel.js'
import { followStore } from '../cluster/store/replication.js'
import type { Access, LogCalls, Report, Setup, WorkerCalls } from '../cluster/worker-calls.js'
import { Codec } from '../content/codec.js'
import { returnFreedMemory } from '../runtime/memory-return.js'
import { valuesIn } from '../telemetry/metric-sums.js'
import type { UpstreamCalls } from '../upstream/calls.js'
import { createObservers } from './events.js'
import { lastCallsDeadline } from './in-flight.js'
import type { PortName } from './port.js'
import { type Serving, startServing } from './serving.js'
import { createSharing } from './sharing.js'

type Started = Awaited<ReturnType<typeof startWorker>>

/** A worker beside the primary, which tells it what to do. */
export class FurtherWorker implements WorkerCalls {
  isDraining = false
  /** The primary's first call sets it. */
  #starting!: Promise<Started>
  #serving: Serving | undefined
  readonly #deadline = new AbortController()

  constructor(private readonly channel: Channel) {}

  accept(port: PortName, socket: Socket): void {
    this.#serving?.accept(port, socket)
  }

  async ping(): Promise<void> {}

  async start(setup: Setup): Promise<void> {
    this.#starting = startWorker(this.channel, setup)
    this.#serving = (await this.#starting).serving
    returnFreedMemory(this.#serving.cache.memory)
  }

  async reload(access: Access): Promise<void> {
    const { serving } = await this.#starting
    serving.reload(access)
  }

  async report(): Promise<Report> {
    const { metrics, activity } = (await this.#starting).observers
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
    await this.#serving?.hangUp(lastCallsDeadline(this.#deadline.signal))
  }

  async cut(): Promise<void> {
    this.#deadline.abort()
  }

  async close(): Promise<void> {
    const { serving, following } = await this.#starting
    await serving.close()
    await following.idle?.()
  }
}

async function startWorker(channel: Channel, { config, access, leaders }: Setup) {
  // Lines of several processes would mingle on a pipe, so the primary writes them all.
  const log = channel.remote<LogCalls>('log')
  const write = (line: string): void => void log.write(line).catch(() => {})
  const observers = await createObservers(config.log, { write })
  observers.metrics.watchProcess()
  const codec = await Codec.create(config.storage.compression)
  const following = await followStore(channel, leaders, config, codec, observers)
  const serving = await startServing({
    config,
    authenticator: new Authenticator(access.auth),
    tls: access.tls,
    observers,
    sharing: createSharing(observers),
    codec,
    store: following.store,
    storeStatus: following.store,
    primary: channel.remote('primary'),
    jobKeys: channel.remote('jobKeys'),
    upstream: config.upstream.url ? channel.remote<UpstreamCalls>('upstream') : undefined,
    removals: channel.remote('removals'),
    joinPeers(peer) {
      channel.serve('peer', peer)
      return channel.remote<Peers>('peers')
    },
  })
  return { serving, observers, following }
}
