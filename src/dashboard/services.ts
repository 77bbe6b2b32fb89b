import type { Identity } from '../auth/identity.js'
import type { BuildService } from '../builds/build-service.js'
import type { MarkedRequests } from '../builds/routes/marked-requests.js'
import type { Protocol } from '../cache/caller.js'
import type { PrimaryCalls, Services } from '../routing/services.js'
import type { Activity } from './history/activity.js'
import type { Overview, OverviewQuery } from './schemas/overview.js'
import type { UsageService } from './usage/usage-service.js'

type Figures = Omit<Overview, 'version' | 'backend' | 'viewer' | 'isOpen' | 'grpcUrl'>

/** What the dashboard's routes are given. */
export interface DashboardServices extends Services {
  activity: Activity
  builds: BuildService
  /** Undefined in a server that records no builds. */
  marked: MarkedRequests | undefined
  usage: UsageService
  protocols: Record<Protocol, { title: string }>
  primary: PrimaryCalls & { figures(asked: OverviewQuery, identity: Identity): Promise<Figures> }
}
