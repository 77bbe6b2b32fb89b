/** All that the primary and a further worker serve to each other, by name. */

import type { JobKeyring } from '../auth/job-keys.js'
import type { PeopleCalls } from '../auth/people/records.js'
import type { BuildService } from '../builds/build-service.js'
import type { LostReadCalls } from '../cache/chunks/lost-reads.js'
import type { SavingsCalls } from '../cache/chunks/savings.js'
import type { RemovalCalls } from '../cache/removals/removal.js'
import type { Channel } from '../concurrency/calls/channel.js'
import type { DashboardServices } from '../dashboard/services.js'
import type { UpstreamCalls } from '../upstream/calls.js'
import type { CacheCalls, CoordinatorCalls } from './cache/cache-calls.js'
import type { StoreServices } from './store/replication.js'
import type { WorkerCalls } from './worker-calls.js'

/** What exists once in a server, and is called alike in every worker. `SharedParts` builds these. */
export interface SharedServices {
  primary: DashboardServices['primary']
  builds: BuildService
  people: PeopleCalls | undefined
  jobKeys: JobKeyring
  usage: DashboardServices['usage']
  removals: RemovalCalls
  lostReads: LostReadCalls
  savings: SavingsCalls
  upstream: UpstreamCalls | undefined
}

export interface PrimaryServices extends SharedServices, StoreServices {
  coordinator: CoordinatorCalls
  /** Lines of several processes would mingle on a pipe, so the primary writes them all. */
  log: { write(line: string): Promise<void> }
}

export interface WorkerServices {
  worker: WorkerCalls
  cache: CacheCalls
}

export type ChannelToWorker = Channel<WorkerServices, PrimaryServices>
export type ChannelToPrimary = Channel<PrimaryServices, WorkerServices>

/** The names of those that are there. */
export function namesIn(services: PrimaryServices): string[] {
  return Object.entries(services).flatMap(([name, service]) => (service ? name : []))
}

/** The primary's services in a further worker, given `namesIn` them. */
export function servicesOver(channel: ChannelToPrimary, names: readonly string[]): PrimaryServices {
  const entries = names.map((name) => [name, channel.remote(name as keyof PrimaryServices)])
  return Object.fromEntries(entries)
}
