import type { Authenticator } from '../auth/authenticator.js'
import type { PeopleCalls } from '../auth/people/records.js'
import type { Cache } from '../cache/cache.js'
import type { LostReadCalls } from '../cache/chunks/lost-reads.js'
import type { SplicedEntries } from '../cache/chunks/spliced-entries.js'
import type { CacheEvents } from '../cache/events.js'
import type { Work } from '../concurrency/sharing/work.js'
import type { Config } from '../config/schema.js'
import type { StoreStatus, Usage } from '../store/status.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import type { UpstreamCalls } from '../upstream/calls.js'
import type { Follower, News } from '../upstream/wire/news.js'

/** What holds for all workers together, and so is asked of the primary. */
export interface PrimaryCalls {
  metricsText(): Promise<string>
  usage(): Promise<Usage>
  /** Null unless gRPC is served on a TCP port. */
  grpcPort(): Promise<number | null>
  news(follower: Follower): Promise<News>
  /** Rejects once `name` has had its uses of `what` for this minute. */
  countUse(limit: { perMinute: number; what: string }, name: string): Promise<void>
}

/** What routes and gRPC methods are given. */
export interface Services extends Telemetry {
  config: Config
  cache: Cache
  store: SplicedEntries
  storeStatus: Pick<StoreStatus, 'fault'>
  primary: PrimaryCalls
  lostReads: LostReadCalls
  /** Undefined in a server to which nobody signs in. */
  people: PeopleCalls | undefined
  upstream: Pick<UpstreamCalls, 'passOnProbe'> | undefined
  authenticator: Authenticator
  events: CacheEvents
  /** Counts and logs a request's failure. */
  reportFailure(error: unknown): void
  /** Gives the function that an allowance calls for each piece of work that has to give way. */
  reportGiveWay(allowance: string): (work: Work) => void
  isDraining(): boolean
}
