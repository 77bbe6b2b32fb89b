import os from 'node:os'
import { Semaphore } from '../../concurrency/semaphore.js'
import type { Planning } from '../keys/plan.js'
import { withLock } from '../tiers/lock.js'

/**
 * With an executor, a build runs far more jobs than this machine has cores. Work that must be done
 * here takes one of as many locks, which all processes with this local cache share.
 */
export function onCore<Result>(
  { memory, local }: Pick<Planning, 'memory' | 'local'>,
  work: () => Promise<Result>,
): Promise<Result> {
  const fileOf = (_: unknown, core: number): string => `${local.base}/locks/core-${core + 1}`
  const files = Array.from({ length: os.availableParallelism() }, fileOf)
  // Within a process they wait in line, and only the first few look at the locks.
  memory.cores ??= new Semaphore(files.length)
  return memory.cores.run(() => withLock(files, work))
}
