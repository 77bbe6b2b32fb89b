import { eventually } from './data.js'

/**
 * Gives a function that puts this thread's clocks forward, until the test ends. Timers, other threads
 * and other processes do not notice, so it suits a server with one worker and a memory store.
 */
export function movableClock(t) {
  let leadMs = 0
  for (const clock of [Date, performance]) {
    const { now } = clock
    clock.now = () => now.call(clock) + leadMs
    t.teardown(() => {
      clock.now = now
    })
  }
  return (ms) => {
    leadMs += ms
  }
}

/** Resolves once nothing that has happened so far can have the same time as what happens next. */
export async function nextMillisecond() {
  const startMs = Date.now()
  await eventually('the clock has moved', () => Date.now() > startMs)
}
