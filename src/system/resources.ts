import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { orUndefined } from '../errors.js'

export interface Resources {
  /** It may be a fraction. */
  cores: number
  memoryBytes: number
}

/**
 * What this process may use. Node's own calls do not suffice. `availableParallelism` misses every
 * CPU quota on Node 20, and those of cgroup v1 later too. `constrainedMemory` misses a limit on a
 * group above ours, and takes v1's soft limit, which is only a reservation, for the limit.
 */
export function usableResources(): Resources {
  const limits = cgroupLimits('/')
  return {
    cores: Math.min(os.availableParallelism(), limits.cores),
    memoryBytes: Math.min(os.totalmem(), limits.memoryBytes),
  }
}

/** The tightest of our cgroup and those above it, in versions 1 and 2. Infinity where none is set. */
export function cgroupLimits(root: string): Resources {
  // A file is missing where this is not Linux, or not its version.
  const read = (...parts: string[]): string =>
    orUndefined(() => fs.readFileSync(path.join(root, ...parts), 'utf8')) ?? ''
  const limits = { cores: Infinity, memoryBytes: Infinity }
  const lower = (name: keyof Resources, value: number): void => {
    if (value > 0) limits[name] = Math.min(limits[name], value)
  }
  for (const [, controllers = '', own = ''] of read('proc/self/cgroup').matchAll(
    /^\d+:([^:]*):(\/.*)$/gm,
  )) {
    // A container may have its own group mounted at the top, while the path is the host's.
    for (let group = path.normalize(own); ; group = path.dirname(group)) {
      const file = (name: string): string => read('sys/fs/cgroup', controllers, group, name)
      const [quota, period] = file('cpu.max').split(' ')
      lower('cores', Number(quota) / Number(period))
      lower('cores', Number(file('cpu.cfs_quota_us')) / Number(file('cpu.cfs_period_us')))
      for (const name of ['memory.max', 'memory.high', 'memory.limit_in_bytes']) {
        lower('memoryBytes', Number(file(name)))
      }
      if (group === '/') break
    }
  }
  return limits
}
