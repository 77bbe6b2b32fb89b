import type { Caller, Finished, Launch, Printed } from '../caller.js'
import type { Job } from '../executor/jobs/job.js'
import type { Produced, Result } from '../result.js'
import type { LocalCache } from '../tiers/local-cache.js'
import type { Workspace } from '../workspace.js'
import type { ActionKeys } from './action-keys.js'
import type { FileHashes } from './file-hashes.js'
import type { Memory } from './memory.js'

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
  produced(printed: Printed, run: Finished): Promise<Produced>
  /** Returns what the command printed, or undefined if a blob is missing or damaged. */
  restore(result: Produced): Printed | undefined
}
