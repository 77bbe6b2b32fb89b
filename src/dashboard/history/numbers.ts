/** The numbers in a history's rows. */

/** Their order in a row of traffic. It is stored: append only. */
export const FIGURE_NAMES = [
  'hits',
  'misses',
  'sentBytes',
  'receivedBytes',
  'savedMs',
  'timedHits',
  'savedBytes',
] as const

export type Figures = Record<(typeof FIGURE_NAMES)[number], number>

export function figuresIn(numbers: readonly number[]): Figures {
  return Object.fromEntries(FIGURE_NAMES.map((name, at) => [name, numbers[at] ?? 0])) as Figures
}

export function addedUp(a: readonly number[], b: readonly number[]): number[] {
  return (a.length > b.length ? a : b).map((_, at) => (a[at] ?? 0) + (b[at] ?? 0))
}
