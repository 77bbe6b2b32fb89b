import { yieldIfBusy } from '../../concurrency/pacing.js'
import type { OverviewQuery } from '../schemas/overview.js'
import type { Figures } from './activity.js'
import {
  addedUp,
  FIGURE_NAMES,
  type Finding,
  grouped,
  type History,
  type Row,
  rangeStartMs,
  SURVIVAL_BOUNDS_MS,
} from './history.js'
import { RANGES } from './ranges.js'

const MAX_LISTED_NAMESPACES = 200
const MAX_LISTED_REASONS = 20

/**
 * The part of a history that was asked for. `maySee(null)` is about the namespaces that were
 * folded.
 */
export async function summarise(
  history: History,
  { range, namespace, protocol }: OverviewQuery,
  maySee: (namespace: string | null) => boolean,
) {
  const { stepMs, steps } = RANGES[range]
  const startMs = rangeStartMs(range, Date.now())
  const periods = history.periods[range]
  const isShown = (name: string | null): boolean =>
    (namespace === undefined || name === namespace) && maySee(name)
  const shownIn = (rows: Row[]): Row[] =>
    rows.filter(([name, label]) => isShown(name) && (!protocol || label === protocol))
  const recent = (findings: Finding[]): Finding[] =>
    findings.filter((one) => one.atMs >= startMs && isShown(one.namespace))

  const allTraffic = periods.flatMap((period) => period.traffic)
  const traffic = shownIn(allTraffic)
  const reasons = periods.flatMap((period) => period.missReasons).filter(([name]) => isShown(name))
  const survival = periods.map((period) => period.survival).reduce(addedUp, [])
  const allNamespaces = await byNamespace(allTraffic)
  const namespaces = await byNamespace(
    withTailFolded(await byNamespace(traffic), MAX_LISTED_NAMESPACES),
  )
  const protocols = await byLabel(traffic)
  const listedReasons = await byLabel(withTailFolded(await byLabel(reasons), MAX_LISTED_REASONS))
  return {
    namespaces: allNamespaces
      .flatMap(([name]) => (name !== null && maySee(name) ? name : []))
      .slice(0, MAX_LISTED_NAMESPACES)
      .sort(),
    stepMs,
    points: Array.from({ length: steps }, (_, step) => {
      const atMs = startMs + step * stepMs
      const rows = periods.find((period) => period.atMs === atMs)?.traffic ?? []
      return { atMs, ...totalOf(shownIn(rows)) }
    }),
    totals: totalOf(protocols),
    byNamespace: namespaces.map((row) => ({ namespace: row[0], ...totalOf([row]) })),
    byProtocol: protocols.map((row) => ({ protocol: String(row[1]), ...totalOf([row]) })),
    survival: [...SURVIVAL_BOUNDS_MS, null].map((upToMs, at) => ({
      upToMs,
      entries: survival[at] ?? 0,
    })),
    conflicts: recent(history.conflicts),
    verifyFailures: recent(history.verifyFailures),
    missReasons: listedReasons.map(([, reason, [count = 0]]) => ({ reason, count })),
  }
}

/** Each of these passes may be over 9,000 rows. */
async function byNamespace(rows: Row[]): Promise<Row[]> {
  await yieldIfBusy()
  return grouped(rows.map(([namespace, , numbers]) => [namespace, null, numbers]))
}

async function byLabel(rows: Row[]): Promise<Row[]> {
  await yieldIfBusy()
  return grouped(rows.map(([, label, numbers]) => [null, label, numbers]))
}

function withTailFolded(rows: Row[], maxRows: number): Row[] {
  return rows.map((row, at) => (at < maxRows ? row : [null, null, row[2]]))
}

function totalOf(rows: Row[]): Figures {
  const numbers = rows.map((row) => row[2]).reduce(addedUp, [])
  return Object.fromEntries(FIGURE_NAMES.map((name, at) => [name, numbers[at] ?? 0])) as Figures
}
