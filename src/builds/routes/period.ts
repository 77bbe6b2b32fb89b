/** The time filters as people type them. The records know only milliseconds. */
import { z } from 'zod'
import { parseTime } from '../../config/times.js'
import { parseDuration } from '../../config/units.js'
import { CacheError } from '../../errors.js'

const EXPECTED =
  'an ISO date or time (UTC unless it says), a span before now such as 7d, or Unix ms'

function timeIn(text: string): number | undefined {
  if (/^\d{10,15}$/.test(text)) return Number(text)
  // A bare number could be a year.
  const spanMs = /^\d+$/.test(text) ? undefined : parseDuration(text)
  // In a URL, the + of a zone reads as a space.
  const ms =
    spanMs === undefined
      ? parseTime(text.replace(/(?<=:\d\d(?:\.\d+)?) (?=\d\d:?\d\d$)/, '+'), 'utc')
      : Date.now() - spanMs
  return ms === undefined ? undefined : Math.max(0, Math.floor(ms))
}

const time = z
  .string()
  .max(50)
  .transform(timeIn)
  .pipe(z.number(`must be ${EXPECTED}`))
  .optional()

export const typedPeriod = {
  since: time.describe(`Builds that started then or later: ${EXPECTED}`),
  until: time.describe('Builds that started before then'),
}

type Period = Partial<Record<'since' | 'until' | 'sinceMs' | 'untilMs', number>>

export function withPeriodInMs<Asked extends Period>({ since, until, ...asked }: Asked) {
  const either = (name: string, typed?: number, ms?: number): number | undefined => {
    if (typed === undefined || ms === undefined) return typed ?? ms
    throw new CacheError('bad-request', `give ${name} or ${name}Ms, not both`)
  }
  return {
    ...asked,
    sinceMs: either('since', since, asked.sinceMs),
    untilMs: either('until', until, asked.untilMs),
  }
}
