import os from 'node:os'
import { Semaphore } from '../../concurrency/semaphore.js'
import type { Executor } from '../executor/reapi/executor.js'
import { RecentMap } from '../recent-map.js'
import type { Hashed } from './file-hashes.js'

export interface Listing {
  stamp: string
  /** In lower case, since some filesystems ignore it. */
  names: Set<string>
}

/** What a process keeps from one command to the next. Each entry is checked before it is used. */
export class Memory {
  readonly hashes = new RecentMap<Hashed>(20_000)
  readonly listings = new RecentMap<Listing>(50_000, ({ names }) => names.size + 4)
  /** What was found in a file, by its hash and the question. */
  readonly findings = new RecentMap<unknown>(8000)
  /** What tools have answered: see `recall`. */
  readonly answers = new RecentMap<unknown>(300)
  readonly pendingAnswers = new Map<string, Promise<unknown>>()
  /** By their key: the lists of an observed command, with the record that they were read from. */
  readonly questions = new RecentMap<unknown>(200)
  /** By memo: the key of the result that it was last written for. */
  readonly memoKeys = new RecentMap<string>(5000)
  /** By their settings. */
  readonly executors = new Map<string, Executor>()
  #cores: Semaphore | undefined

  get cores(): Semaphore {
    this.#cores ??= new Semaphore(os.availableParallelism())
    return this.#cores
  }
}
