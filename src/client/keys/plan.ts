import type { Caller, Finished, Launch, Printed } from '../caller.js'
import type { Job } from '../executor/jobs/job.js'
import type { Produced, Result } from '../result.js'
import type { LocalCache } from '../tiers/local-cache.js'
import type { Workspace } from '../workspace.js'
import type { FileHashes } from './file-hashes.js'
import type { Manifest } from './manifest.js'
import type { Memory } from './memory.js'
import type { RunMemo } from './run-memo.js'

/** A command, with what it reads and writes beyond what is inferred. Paths start from `cwd`. */
export interface Action {
  command: readonly string[]
  inputs?: readonly string[]
  outputs?: readonly string[]
  /** The names of further variables to key, and to pass on to a compiler. */
  env?: readonly string[]
  /** A file that the command writes, naming further inputs as a Makefile rule. */
  depfile?: string
}

/** The differences from a plain run that are switched off. */
export interface Keeps {
  root: boolean
  date: boolean
  env: boolean
}

/** All that is at hand while one command is planned. */
export interface Planning {
  workspace: Workspace
  caller: Caller
  keeps: Keeps
  /** A declared command is cached by its declarations alone. */
  trustsDeclared: boolean
  local: LocalCache
  memory: Memory
  hashes: FileHashes
  /** Does work that keeps a core busy. With an executor, it waits until one is free. */
  onCore<Result>(work: () => Promise<Result>): Promise<Result>
}

/** How to look for a command's result, and how to run it so that its result can be stored. */
export interface Plan {
  launch: Launch
  outputs: Products
  keys: ActionKeys
  memo: RunMemo
  /** It may be ended halfway, when a download has won. Only a tool that we know can bear that. */
  canRace: boolean
  /** Resolves to what is started here in a launch's place. It throws if only the plain command will do. */
  prepare?(launch: Launch): Promise<Launch>
  /** Hears of the end of that. It throws if the plain command is still to be run. */
  conclude?(run: Finished, isShown: boolean): Promise<void>
  /**
   * Judges a run whose messages are still held back. Resolves to a launch to run in its place, if
   * it needs one, and throws Uncacheable if only the plain command will do.
   */
  review?(run: Finished): Promise<Launch | undefined>
  /** Makes it ready for an executor. It throws, with the reason, if it must run here. */
  toJob?(): Promise<Job>
}

/** What a planned command leaves, as a result. */
export interface Products {
  /** Undefined unless the text is a result that running the command here could give. */
  resultIn(text: string | undefined): Result | undefined
  /** Call it before a run. */
  noteEarlier?(): void
  /** Stores what a run has left in the local cache. */
  produced(run: Finished, printed: Printed): Promise<Produced>
  /** Returns what the command printed, or undefined if a blob is missing or damaged. */
  restore(result: Produced): Printed | undefined
}

/** The keys under which a planned command's result may be. */
export interface ActionKeys {
  /** The key of what is known before a run. */
  readonly baseKey: string
  /** All that is known, with the inputs that the run or the hit under `key` had. */
  manifest(key?: string): Manifest
  candidates(): Promise<string[]>
  /** The key of a record that lists the inputs of earlier runs, if there may be one. */
  readonly listsKey: string | undefined
  /** Adds the lists in the server's copy of that record. */
  learn(record: string): void
  /** Where a run that has just ended is stored. It throws if its inputs did not hold still. */
  afterRun(run: Finished, result: Produced): Promise<Placement>
  /** The key to give a user, which needs no run. */
  publicKey(): Promise<string>
}

export interface Placement {
  key: string
  /** The records by which others will find it. */
  records: [string, string][]
}
