/** The life of a process that is a server: its start, its signals and its end. */

import { constants } from 'node:os'
import { limitHeapGrowth } from '../runtime/heap-growth.js'
import { returnFreedMemory } from '../runtime/memory-return.js'
import { lowerPoolPriority } from '../runtime/pool-priority.js'
import type { RunningServer } from '../server/primary.js'

/** npm passes on a Ctrl-C that the terminal has sent to us too. That pair is one request. */
const SAME_SIGNAL_MS = 500
/** A start may take minutes, and is safe to interrupt at any point. */
const START_GRACE_MS = 3000
const EXIT_GRACE_MS = 1000

type StopSignal = 'SIGTERM' | 'SIGINT'

interface Hooks {
  onStart(server: RunningServer): void
  onHangUp?(server: RunningServer): void
}

/** Resolves once a signal has stopped the server. */
export async function serveUntilStopped(
  starting: Promise<RunningServer>,
  hooks: Hooks,
): Promise<void> {
  // The handlers are in place before the first request, and act once there is a server.
  const started = starting.catch(() => new Promise<never>(() => {}))

  const { onHangUp } = hooks
  if (onHangUp) process.on('SIGHUP', async () => onHangUp(await started))

  const stopped = new Promise<void>((resolve, reject) => {
    let firstSignalMs: number | undefined
    const stop = async (signal: StopSignal): Promise<void> => {
      firstSignalMs ??= performance.now()
      const now = performance.now() - firstSignalMs > SAME_SIGNAL_MS
      const impatience = setTimeout(abandonStart, now ? 0 : START_GRACE_MS, signal).unref()
      const server = await started
      clearTimeout(impatience)
      server.log.info({ signal }, now ? 'cutting transfers' : 'draining')
      server.close({ now }).then(resolve, reject)
    }
    process.on('SIGTERM', stop).on('SIGINT', stop)
  })

  const server = await starting.catch((error) => {
    // Whatever the start has left running must not keep a process that serves nothing.
    setTimeout(() => process.exit(), EXIT_GRACE_MS).unref()
    throw error
  })
  hooks.onStart(server)
  server.metrics.watchProcess()
  limitHeapGrowth()
  void lowerPoolPriority()
  returnFreedMemory(server.memory)
  await stopped
  server.log.info('stopped')
}

function abandonStart(signal: StopSignal): void {
  console.error(`aria-cache: ${signal} came before the start was complete.`)
  // Unlike an exit, a signal does not wait for a thread that is stuck. Process 1 ignores its own.
  process.removeAllListeners(signal).kill(process.pid, signal)
  process.exit(128 + constants.signals[signal])
}
