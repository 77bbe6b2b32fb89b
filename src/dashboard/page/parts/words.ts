/** Numbers and names as people read them. */
export { formatSize } from '../../../config/units.js'

export const NO_VALUE = '–'
/** The row that sums up the rest of a cut list. */
export const ALL_OTHERS = '(all others)'

export const COVERAGE = {
  replica: 'Figures of this replica only',
  fleet: 'Figures of the whole fleet',
}

export function formatCount(count: number): string {
  return count.toLocaleString('en')
}

export function counted(count: number, one: string, many = `${one}s`): string {
  return `${formatCount(count)} ${count === 1 ? one : many}`
}

/** Only all is 100%, so that a few misses stay visible. */
export function formatShare(part: number, whole: number): string {
  if (whole === 0) return NO_VALUE
  const percent = Number(((100 * part) / whole).toFixed(1))
  return `${percent === 100 && part < whole ? 99.9 : percent}%`
}

export function hitRate({ hits, misses }: { hits: number; misses: number }): string {
  return formatShare(hits, hits + misses)
}

export function hitsAndMisses({ hits, misses }: { hits: number; misses: number }): string {
  return `${counted(hits, 'hit')} and ${counted(misses, 'miss', 'misses')}`
}

const UNITS = [
  ['d', 86_400_000],
  ['h', 3_600_000],
  ['min', 60_000],
  ['s', 1000],
] as const

export function formatDuration(ms: number): string {
  const [unit, unitMs] = UNITS.find(([, length]) => ms >= length) ?? ['ms', 1]
  return `${formatCount(Number((ms / unitMs).toFixed(1)))} ${unit}`
}

export function formatTime(time: number | string): string {
  return new Date(time).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short' })
}

export function namespaceLabel(namespace: string | null): string {
  return namespace === null ? ALL_OTHERS : namespace || '(default)'
}
