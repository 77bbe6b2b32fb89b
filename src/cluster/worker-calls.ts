/** How the primary starts and stops a further worker, and gives it connections. */
import type { TlsOptions } from 'node:tls'
import type { ResolvedAuth } from '../auth/resolved-auth.js'
import type { Config } from '../config/schema.js'
import type { History } from '../dashboard/history/history.js'
import type { MetricValues } from '../telemetry/metric-sums.js'

/** The child's descriptor for its channel. Connections come over Node's own, which can carry them. */
export const CHANNEL_FD = 3
export const SIGTERM_EXIT_CODE = 143

export type PortName = 'http' | 'grpc' | 'xcode'

/** What a reload changes. The primary has read the files, so that all workers get the same. */
export interface Access {
  auth: ResolvedAuth
  tls: TlsOptions | undefined
}

export interface Setup {
  config: Config
  access: Access
  /** Those that the primary has. */
  serviceNames: string[]
}

export interface Report {
  metrics: MetricValues
  /** Since the last report. */
  activity: History | undefined
}

/** It comes with the connection, and the worker sends it back before it reads a byte. */
export interface Handover {
  id: number
  port: PortName
}

export interface WorkerCalls {
  ping(): Promise<void>
  start(setup: Setup): Promise<void>
  reload(access: Access): Promise<void>
  report(): Promise<Report>
  startDraining(): Promise<void>
  /** Resolves once the requests that are open now are done, or `cut` has been called. */
  finish(): Promise<void>
  /** Ends its connections, after the ports have closed. */
  hangUp(): Promise<void>
  cut(): Promise<void>
  /** After all have finished, since one may have needed another's cache until then. */
  close(): Promise<void>
}
