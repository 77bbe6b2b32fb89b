import { useMemo } from 'preact/hooks'
import { RANGE_NAMES, RANGES, type RangeName } from '../../history/ranges.js'
import type { Choice } from './fields.js'

export const PERIOD_TITLES: Record<RangeName, string> = {
  '1h': 'Last hour',
  '24h': 'Last 24 hours',
  '7d': 'Last 7 days',
  '30d': 'Last 30 days',
}

export const PERIOD_CHOICES: Choice[] = Object.entries(PERIOD_TITLES)

export function periodNamed(name: string | undefined): RangeName | undefined {
  return RANGE_NAMES.find((one) => one === name)
}

/** It is fixed when the period is chosen, so that a refresh asks the same question. */
export function useStartMs(period: RangeName | undefined): number | undefined {
  return useMemo(
    () => period && Date.now() - RANGES[period].stepMs * RANGES[period].steps,
    [period],
  )
}
