import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { systemCode } from '../../errors.js'
import { readJson, statIfThere } from '../../system/if-there.js'

const POLL_MS = 15
const HEARTBEAT_MS = 5000
/** For a holder on another host, or one whose process id has been reused. */
const STALE_MS = 60_000

export type Release = () => void

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0)
  } catch (error) {
    return systemCode(error) === 'EPERM'
  }
}

/** A live process of this host keeps it for `ownStaleMs` without a sign. */
export function isLocked(file: string, ownStaleMs = STALE_MS): boolean {
  const silentMs = Date.now() - (statIfThere(file)?.mtimeMs ?? -Infinity)
  if (silentMs > Math.max(STALE_MS, ownStaleMs)) return false
  const holder = readJson<{ host: string; pid: number }>(file)
  return holder?.host === os.hostname() ? isAlive(holder.pid) : silentMs <= STALE_MS
}

/**
 * Undefined if a live process holds the lock. A lock only saves work: nothing is unsafe without it.
 */
export function tryLock(file: string): Release | undefined {
  fs.mkdirSync(path.dirname(file), { recursive: true })
  const before = statIfThere(file)
  if (before && isLocked(file)) return undefined
  if (before && statIfThere(file)?.ctimeMs === before.ctimeMs) fs.rmSync(file, { force: true })
  try {
    fs.writeFileSync(file, JSON.stringify({ host: os.hostname(), pid: process.pid }), {
      flag: 'wx',
    })
  } catch (error) {
    if (systemCode(error) === 'EEXIST') return undefined
    throw error
  }
  const heartbeat = setInterval(
    () => fs.utimes(file, new Date(), new Date(), () => {}),
    HEARTBEAT_MS,
  ).unref()
  return () => {
    clearInterval(heartbeat)
    fs.rmSync(file, { force: true })
  }
}

/** Does the work while it holds any one of the locks. */
export async function withLock<Result>(
  files: readonly string[],
  work: () => Promise<Result>,
): Promise<Result> {
  for (; ; await setTimeout(POLL_MS)) {
    for (const file of files) {
      const release = tryLock(file)
      if (release) return work().finally(release)
    }
  }
}
