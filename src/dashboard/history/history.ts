/** What the dashboard shows, as a bounded value. Any two of them add up to another. */
import { z } from 'zod'
import { cappedUses, credentialUse } from './credential-uses.js'
import { addedUp } from './numbers.js'
import { RANGE_NAMES, RANGES, type RangeName } from './ranges.js'

export const HISTORY_VERSION = 1
const MAX_TRAFFIC_ROWS = 100
const MAX_REASON_ROWS = 30
const MAX_FINDINGS = 50
const FINDING_LISTS = ['conflicts', 'verifyFailures'] as const

const [MINUTE_MS, HOUR_MS, DAY_MS] = [60_000, 3_600_000, 86_400_000]
/** The bounds of the classes in `survival`, which has one more for the rest. They are stored. */
export const SURVIVAL_BOUNDS_MS = [
  ...[10 * MINUTE_MS, HOUR_MS, 3 * HOUR_MS, 12 * HOUR_MS],
  ...[DAY_MS, 3 * DAY_MS, 7 * DAY_MS, 30 * DAY_MS],
]

/** A namespace, a protocol or reason, and their numbers. Null stands for many that were folded. */
const row = z.tuple([z.string().nullable(), z.string().nullable(), z.array(z.number())])

export const period = z.object({
  atMs: z.number(),
  traffic: z.array(row),
  missReasons: z.array(row),
  survival: z.array(z.number()),
})

export const finding = z.object({
  atMs: z.number(),
  namespace: z.string(),
  action: z.string(),
  target: z.string().optional().describe('If its client has named one'),
  outputs: z.array(z.string()).describe('The first 20 outputs that differed'),
  by: z.array(z.string()).describe('The first and second writer, or the reporter'),
})

export const history = z.object({
  /** Oldest first. */
  periods: z.record(z.enum(RANGE_NAMES), z.array(period)),
  /** Newest first. */
  conflicts: z.array(finding),
  verifyFailures: z.array(finding),
  // A stored history may lack these two.
  /** For each list, the time of the newest finding that was dropped for lack of room, or 0. */
  droppedMs: z
    .record(z.enum(FINDING_LISTS), z.number())
    .default({ conflicts: 0, verifyFailures: 0 }),
  credentials: z.array(credentialUse).default([]),
})

export type Row = z.output<typeof row>
export type Period = z.output<typeof period>
export type Finding = z.output<typeof finding>
export type FindingList = (typeof FINDING_LISTS)[number]
export type History = z.output<typeof history>

export function byRange<Value>(make: (range: RangeName) => Value): Record<RangeName, Value> {
  const pairs = RANGE_NAMES.map((range) => [range, make(range)])
  return Object.fromEntries(pairs)
}

export function emptyHistory(): History {
  return {
    periods: byRange(() => []),
    ...byList((): Finding[] => []),
    droppedMs: byList(() => 0),
    credentials: [],
  }
}

export function byList<Value>(make: (list: FindingList) => Value): Record<FindingList, Value> {
  return { conflicts: make('conflicts'), verifyFailures: make('verifyFailures') }
}

export function stepAt(range: RangeName, timeMs: number): number {
  return timeMs - (timeMs % RANGES[range].stepMs)
}

export function rangeStartMs(range: RangeName, nowMs: number): number {
  const { stepMs, steps } = RANGES[range]
  return stepAt(range, nowMs) - (steps - 1) * stepMs
}

/** Leaves both as they are, and drops what has become too old. */
export function sumOf(a: History, b: History, nowMs: number): History {
  return {
    periods: byRange((range) => {
      const sums = new Map(a.periods[range].map((one) => [one.atMs, one]))
      for (const one of b.periods[range]) sums.set(one.atMs, sumOfPeriods(sums.get(one.atMs), one))
      const startMs = rangeStartMs(range, nowMs)
      return [...sums.values()]
        .filter(({ atMs }) => atMs >= startMs)
        .sort((x, y) => x.atMs - y.atMs)
    }),
    ...byList((list) => latestOf([...b[list], ...a[list]])),
    droppedMs: byList((list) => Math.max(a.droppedMs[list], b.droppedMs[list])),
    credentials:
      b.credentials.length > 0 ? cappedUses([...b.credentials, ...a.credentials]) : a.credentials,
  }
}

/** The newer half of its periods and findings, for a store that has no room for more. */
export function halved(whole: History): History {
  const { periods, droppedMs, credentials } = whole
  const halfOf = (list: FindingList): number => Math.floor(whole[list].length / 2)
  return {
    periods: byRange((range) => periods[range].slice(Math.ceil(periods[range].length / 2))),
    ...byList((list) => whole[list].slice(0, halfOf(list))),
    droppedMs: byList((list) => Math.max(droppedMs[list], whole[list][halfOf(list)]?.atMs ?? 0)),
    credentials,
  }
}

/** Findings up to this time may have fallen off the list. It is 0 if none has. */
export function forgottenUntilMs(history: History, list: FindingList): number {
  return Math.max(history.droppedMs[list], history[list][MAX_FINDINGS - 1]?.atMs ?? 0)
}

/** An action that keeps differing is listed once, so that it pushes no other out. */
export function latestOf(findings: Finding[]): Finding[] {
  const latest = new Map<string, Finding>()
  for (const one of findings.toSorted((x, y) => y.atMs - x.atMs)) {
    const id = `${one.action} ${one.namespace}`
    if (!latest.has(id)) latest.set(id, one)
  }
  return [...latest.values()].slice(0, MAX_FINDINGS)
}

/** Adds up the rows that have the same names, and puts the busiest first. */
export function grouped(rows: readonly Row[]): Row[] {
  const groups = new Map<string, Row>()
  for (const one of rows) {
    const id = idOf(one)
    const earlier = groups.get(id)
    groups.set(id, earlier ? [one[0], one[1], addedUp(earlier[2], one[2])] : one)
  }
  return Array.from(groups.values(), (one) => ({ one, weight: weightOf(one) }))
    .sort((x, y) => y.weight - x.weight)
    .map(({ one }) => one)
}

/** A megabyte of traffic weighs as much as a lookup. */
function weightOf([, , [first = 0, second = 0, sentBytes = 0, receivedBytes = 0]]: Row): number {
  return first + second + (sentBytes + receivedBytes) / 2 ** 20
}

/** No namespace holds a control character. */
function idOf(row: Row): string {
  return `${row[0] ?? '\x01'}\0${row[1] === null ? '' : `=${row[1]}`}`
}

function sumOfPeriods(a: Period | undefined, b: Period): Period {
  const traffic = [...b.traffic, ...(a?.traffic ?? [])]
  const reasons = [...b.missReasons, ...(a?.missReasons ?? [])]
  return {
    atMs: b.atMs,
    traffic: capped(traffic, MAX_TRAFFIC_ROWS, ([, protocol, numbers]) => [
      null,
      protocol,
      numbers,
    ]),
    missReasons: capped(reasons, MAX_REASON_ROWS, ([, , numbers]) => [null, null, numbers]),
    survival: addedUp(a?.survival ?? [], b.survival),
  }
}

/**
 * Takes and gives rows with the latest first. Beside the busiest it keeps half as many of the
 * latest, or a newcomer would be folded each time before it could add up to much.
 */
function capped(rows: Row[], maxBusiest: number, fold: (row: Row) => Row): Row[] {
  const byWeight = grouped(rows)
  const sums = new Map(byWeight.map((one) => [idOf(one), one]))
  const ids = [...new Set(rows.map(idOf))]
  const kept = new Set(byWeight.slice(0, maxBusiest).map(idOf))
  for (const id of ids) if (kept.size < 1.5 * maxBusiest) kept.add(id)
  const sumsOf = (isKept: boolean): Row[] =>
    ids.filter((id) => kept.has(id) === isKept).map((id) => sums.get(id) as Row)
  return [...sumsOf(true), ...grouped(sumsOf(false).map(fold))]
}
