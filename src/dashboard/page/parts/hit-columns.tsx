import { Bar } from './bar.js'
import type { Column } from './table.js'
import { formatCount, hitRate } from './words.js'

interface Lookups {
  hits: number
  misses: number
}

export const HIT_COLUMNS: Column<Lookups>[] = [
  { name: 'Hit rate', cell: hitRate },
  { name: 'Hits', cell: ({ hits }) => formatCount(hits) },
  { name: 'Misses', cell: ({ misses }) => formatCount(misses) },
]

/** Hits and misses, each in its colour. */
export function HitBar({ hits, misses }: Lookups) {
  return <Bar class={misses > 0 ? 'split' : ''} share={hits / (hits + misses)} />
}
