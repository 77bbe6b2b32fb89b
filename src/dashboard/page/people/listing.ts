import type { Column } from '../parts/table.js'
import { formatTime } from '../parts/words.js'

/** Of a card whose list another card may change. */
export interface Listing {
  /** It grows with each change. */
  version: number
  onChange(): void
}

export const REFRESH_MS = 30_000

export const LAST_USE: Column<{ lastUsedMs: number | null }> = {
  name: 'Last use',
  holds: 'word',
  cell: ({ lastUsedMs }) => (lastUsedMs === null ? 'None' : formatTime(lastUsedMs)),
}
