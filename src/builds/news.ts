/** What the workers tell the records of a build. */
import type { Identity } from '../auth/identity.js'
import type { Cause, Outcome, TargetFigures } from './schemas/builds.js'

/** An authorised client, and the build that it speaks of. */
export interface Sender {
  buildId: string
  credential: string
  /** Null if events come from a build whose namespace is not known. */
  namespace: string | null
  /** It may write results in that namespace. */
  mayWrite: boolean
}

/** Where a sender's lookups go on to, and the patterns of all that it may read. */
export interface Reach {
  fallbacks: readonly string[]
  readable: readonly string[]
}

export type Pairs = readonly (readonly [name: string, value: string])[]

/** With its values in clear. Only `Fingerprints` leads from here into the database. */
export interface CommandFacts {
  args: readonly string[]
  env: Pairs
  platform: Pairs
  /** Its first output, by which its earlier runs are found. */
  output: string
}

/** What one worker has seen of one action since its last report. */
export interface ActionTraffic {
  /** The hash of its key in the action cache. */
  action: string
  target: string
  mnemonic: string
  atMs: number
  /** `incomplete` is a miss whose result was there without all its blobs. */
  lookup?: 'hit' | 'miss' | 'incomplete'
  /** Its result was uploaded. */
  isStored?: boolean
  /** When, if that was later than `atMs`. A build that missed in between has not found it evicted. */
  storedMs?: number
  /** That result differed from an earlier one. */
  varies?: boolean
  /** How long it took to run: for a hit, the time that was saved. */
  ranMs?: number
  downloadedBytes: number
  uploadedBytes: number
  /** From a writer's Action and Command. */
  facts?: CommandFacts & { inputRoot: string }
  /** From a client that knows them itself, as `aria-run` does. */
  causes?: Cause[]
}

export interface Traffic {
  sender: Sender & { namespace: string }
  reach: Reach
  tool: string
  /** Each action once. */
  actions: ActionTraffic[]
  /** Hits and bytes, added up by target. With these, the hits among `actions` do not count again. */
  figures?: TargetFigures[]
  /** Some of this build's traffic has been dropped. */
  isPartial?: boolean
}

/** The chosen fields of a build's events. Each replaces what was known, so repeats do no harm. */
export interface BuildFacts {
  tool?: string
  user?: string
  host?: string
  command?: string
  branch?: string
  commit?: string
  outcome?: Outcome
  startedMs?: number
  endedMs?: number
  /** Why its execution log was not even passed on. */
  log?: string
}

/** A client can state any user. That of a person who has signed in is known. */
export function withVouchedUser(facts: BuildFacts, identity: Identity | undefined): BuildFacts {
  return identity?.person ? { ...facts, user: identity.name } : facts
}
