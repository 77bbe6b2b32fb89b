const TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d(?:\.\d+)?)? ?(Z|[+-]\d\d:?\d\d)?)?$/i

/**
 * Reads an ISO 8601 date, or date and time, in Unix milliseconds. `zone` is for one without any.
 */
export function parseTime(text: string, zone: 'utc' | 'local'): number | undefined {
  const [, day, clock = '00:00', seconds = ':00', offset] = TIME.exec(text.trim()) ?? []
  // Date.parse would turn 30 February into a day in March.
  if (!day || new Date(day).getUTCDate() !== Number(day.slice(-2))) return undefined
  const ms = Date.parse(`${day}T${clock}${seconds}${offset ?? (zone === 'utc' ? 'Z' : '')}`)
  return Number.isNaN(ms) ? undefined : ms
}
