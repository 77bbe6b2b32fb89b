import { once } from 'node:events'
import { setTimeout } from 'node:timers/promises'
import type { MessagePort } from 'node:worker_threads'
import type { StoreEvents } from '../status.js'

/** Counted in steps, so that one pause of the whole process is not taken for a stuck thread. */
const [PATIENCE_STEPS, STEP_MS] = [20, 250]

/**
 * A thread that is ended from outside during an LMDB transaction, as when its heap is full, waits
 * forever for a lock that it holds. No other can then write, and the process cannot even exit. The
 * store survives a kill, so that is the way out. `lifeline` closes when the thread begins to end.
 */
export async function killIfStuck(
  lifeline: MessagePort,
  ended: Promise<unknown>,
  events: Pick<StoreEvents, 'warning'>,
): Promise<void> {
  await once(
    lifeline.on('message', () => {}),
    'close',
  )
  const hasEnded = ended.then(() => true)
  for (let step = 0; step < PATIENCE_STEPS; step++) {
    if (await Promise.race([hasEnded, setTimeout(STEP_MS, false, { ref: false })])) return
  }
  events.warning('the writer thread died while it held the index: ending the process')
  await setTimeout(STEP_MS)
  process.kill(process.pid, 'SIGKILL')
}
