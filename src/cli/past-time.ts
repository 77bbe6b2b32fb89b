import { parseTime } from '../config/times.js'
import { parseDuration } from '../config/units.js'

const WEEKDAYS = ['sunday', 'monday', 'tuesday', 'wednesday', 'thursday', 'friday', 'saturday']

/**
 * Reads a time as a person names it: a date, a span before `now`, or the start of a recent day.
 * Today's own weekday means a week ago, since a purge had better reach too far than not far enough.
 */
export function parsePastTime(text: string, now: Date): Date | undefined {
  const words = text.trim().toLowerCase()
  const weekday = WEEKDAYS.findIndex((name) => name === words || name.slice(0, 3) === words)
  const daysAgo =
    weekday === -1 ? ['today', 'yesterday'].indexOf(words) : (now.getDay() - weekday + 7) % 7 || 7
  if (daysAgo !== -1) return new Date(now.getFullYear(), now.getMonth(), now.getDate() - daysAgo)
  const spanMs = parseDuration(text.trim().replace(/ ago$/i, ''))
  const time = new Date(
    spanMs === undefined ? (parseTime(text, 'local') ?? Number.NaN) : now.getTime() - spanMs,
  )
  return time.getFullYear() >= 0 ? time : undefined
}
