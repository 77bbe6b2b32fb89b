import { PerformanceObserver } from 'node:perf_hooks'
import v8 from 'node:v8'
import { mayTake } from './shortcuts.js'

/** V8 doubles the young generation, which then stops at two halves of 8 MiB. */
const ENOUGH_YOUNG_BYTES = 6 * 1024 * 1024

/**
 * Keeps the heap near what is alive in it. On a large machine V8 would let garbage reach three
 * times that, and take the young generation to 64 MiB, which pays only with many connections. The
 * young one's limit can be set only before Node starts, but its growth factor is read at each
 * collection.
 */
export function limitHeapGrowth(): void {
  if (!mayTake('heap-flags')) return
  // The tag covers V8's flags, so it stays as it is if this V8 does not take them any more.
  const tag = v8.cachedDataVersionTag()
  v8.setFlagsFromString('--heap-growing-percent=50')
  if (v8.cachedDataVersionTag() === tag) return
  // After one burst of requests that wait, V8 would make all later ones in the old generation, where
  // they keep their garbage alive. The server would then be a third slower until it is restarted.
  v8.setFlagsFromString('--no-allocation-site-pretenuring')
  let factor = 2
  const look = (): void => {
    const young = v8.getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space')
    const halfBytes = young ? young.space_used_size + young.space_available_size : 0
    const next = halfBytes > ENOUGH_YOUNG_BYTES ? 1 : 2
    if (next !== factor) v8.setFlagsFromString(`--semi-space-growth-factor=${next}`)
    factor = next
  }
  look()
  new PerformanceObserver(look).observe({ entryTypes: ['gc'] })
}
