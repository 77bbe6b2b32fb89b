import { readlink } from 'node:fs/promises'
import os from 'node:os'
import path from 'node:path'
import { mayTake } from './shortcuts.js'

/** A thread then gets about a third of what another gets, when both want a core. */
const NICE_STEP = 5
/** Idle threads take jobs in turn, so this finds all of a pool that is far larger than usual. */
const LOOKS = 64

/**
 * Lets the serving thread go before Node's thread pool, which it feeds. At equal priority it waits
 * behind the compressor until that runs out of work, and a sixth of two cores stays idle. It does
 * nothing except on Linux, where each thread has a priority of its own.
 */
export async function lowerPoolPriority(): Promise<void> {
  if (!mayTake('pool-priority')) return
  const priority = Math.min(os.getPriority() + NICE_STEP, os.constants.priority.PRIORITY_LOW)
  try {
    for (let look = 0; look < LOOKS; look++) {
      // The link names the thread that reads it. /proc may be that of another PID namespace.
      const link = await readlink('/proc/thread-self')
      if (link.startsWith(`${process.pid}/`)) os.setPriority(Number(path.basename(link)), priority)
    }
  } catch {
    // There is no such link, or a sandbox forbids the call.
  }
}
