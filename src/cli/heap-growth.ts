import v8 from 'node:v8'

const MAX_YOUNG_BYTES = 12 * 1024 * 1024
const LOOK_MS = 250

/**
 * Keeps the heap near what is alive in it. On a large machine V8 would let garbage reach three
 * times that, and take the young generation to 64 MiB, neither of which makes us faster. The young
 * one's limit can be set only before Node starts, but its growth factor is read each time.
 */
export function limitHeapGrowth(): void {
  v8.setFlagsFromString('--heap-growing-percent=120')
  let factor = 2
  const look = (): void => {
    const young = v8.getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space')
    const next = (young?.space_size ?? 0) > MAX_YOUNG_BYTES ? 1 : 2
    if (next !== factor) v8.setFlagsFromString(`--semi-space-growth-factor=${next}`)
    factor = next
  }
  setInterval(look, LOOK_MS).unref()
}
