import { yieldIfBusy } from '../../concurrency/pacing.js'
import type { OverviewQuery } from '../schemas/overview.js'
import {
  byList,
  type FindingList,
  forgottenUntilMs,
  grouped,
  type History,
  type Row,
  rangeStartMs,
  SURVIVAL_BOUNDS_MS,
  stepAt,
} from './history.js'
import { addedUp, type Figures, figuresIn } from './numbers.js'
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
  const shownOf = (list: FindingList) => history[list].filter((one) => isShown(one.namespace))
  const omittedOf = (list: FindingList) => {
    const forgottenMs = forgottenUntilMs(history, list)
    return {
      earlier: shownOf(list).filter(({ atMs }) => atMs < startMs).length,
      elsewhere: history[list].filter((one) => maySee(one.namespace)).length - shownOf(list).length,
      // Rounded, since it may be the time of a finding that the viewer may not see.
      forgottenUntilMs:
        forgottenMs > 0 ? Math.min(Date.now(), stepAt(range, forgottenMs) + stepMs) : null,
    }
  }
  const mayLack = (rows: Row[]): boolean => !isShown(null) && rows.some(([name]) => name === null)

  const allTraffic = periods.flatMap((period) => period.traffic)
  const traffic = shownIn(allTraffic)
  const allReasons = periods.flatMap((period) => period.missReasons)
  const reasons = allReasons.filter(([name]) => isShown(name))
  const survival = periods.map((period) => period.survival).reduce(addedUp, [])
  const choices = (await byNamespace(allTraffic)).flatMap(([name]) =>
    name !== null && maySee(name) ? name : [],
  )
  const namespaces = await byNamespace(
    withTailFolded(await byNamespace(traffic), MAX_LISTED_NAMESPACES),
  )
  const protocols = await byLabel(traffic)
  const listedReasons = await byLabel(withTailFolded(await byLabel(reasons), MAX_LISTED_REASONS))
  return {
    namespaces: choices.slice(0, MAX_LISTED_NAMESPACES).sort(),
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
    ...byList((list) => shownOf(list).filter(({ atMs }) => atMs >= startMs)),
    missReasons: listedReasons.map(([, reason, [count = 0]]) => ({ reason, count })),
    omitted: {
      ...byList(omittedOf),
      namespaces: Math.max(0, choices.length - MAX_LISTED_NAMESPACES),
      mayLackTraffic: mayLack(allTraffic),
      mayLackReasons: mayLack(allReasons),
    },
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
  return figuresIn(rows.map((row) => row[2]).reduce(addedUp, []))
}
