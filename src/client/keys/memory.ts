import type { Semaphore } from '../../concurrency/semaphore.js'
import type { Executor } from '../executor/reapi/executor.js'
import type { Hashed, Kept } from './file-hashes.js'

export interface Listing {
  stamp: string
  /** In lower case, since some filesystems ignore it. */
  names: Set<string>
}

/** Makes a map that need hold no more than `maxWeight`. An entry weighs 1 by default. */
export type NewMap = <Value>(maxWeight: number, weightOf?: (value: Value) => number) => Kept<Value>

/** What a process keeps from one command to the next. Each entry is checked before it is used. */
export class Memory {
  readonly hashes: Kept<Hashed>
  readonly listings: Kept<Listing>
  /** What was found in a file, by its hash and the question. */
  readonly findings: Kept<unknown>
  /** What tools have answered: see `recall`. */
  readonly answers: Kept<unknown>
  readonly pendingAnswers = new Map<string, Promise<unknown>>()
  /** By their key: the lists of an observed command, with the record that they were read from. */
  readonly questions: Kept<unknown>
  /** By memo: the key of the result that it was last written for. */
  readonly memoKeys: Kept<string>
  /** By their settings. */
  readonly executors = new Map<string, Executor>()
  /** Made by the first command that needs a core. */
  cores: Semaphore | undefined

  constructor(newMap: NewMap) {
    this.hashes = newMap(40_000)
    this.listings = newMap<Listing>(100_000, ({ names }) => names.size + 4)
    this.findings = newMap(16_000)
    this.answers = newMap(600)
    this.questions = newMap(400)
    this.memoKeys = newMap(10_000)
  }
}
