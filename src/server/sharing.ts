import { MemoryBudget } from '../cache/memory-budget.js'
import type { Services } from '../routing/services.js'
import type { Telemetry } from '../telemetry/telemetry.js'

const WARNING_GAP_MS = 10_000

/** A worker's memory budget, and the reports of work that gives way. */
export interface Sharing extends Pick<Services, 'reportGiveWay'> {
  memory: MemoryBudget
}

export function createSharing(telemetry: Telemetry): Sharing {
  const { metrics } = telemetry
  const reportGiveWay = giveWayReporter(telemetry)
  const memory = new MemoryBudget(reportGiveWay('memory'))
  metrics.gauge('request_memory_bytes', 'The memory budget that is in use', () => memory.used)
  metrics.gauge('waiting_for_memory', 'Requests that wait for room in it', () => memory.waiting)
  return { memory, reportGiveWay }
}

function giveWayReporter({ metrics, log }: Telemetry): Services['reportGiveWay'] {
  const counter = metrics.counter(
    'gave_way_total',
    'Requests and connections that were ended because a shared limit was reached',
    'allowance',
  )
  return (allowance) => {
    counter.inc({ allowance }, 0)
    let warnedAtMs = -Infinity
    return ({ credential }) => {
      counter.inc({ allowance })
      if (performance.now() - warnedAtMs < WARNING_GAP_MS) return
      warnedAtMs = performance.now()
      log.warn(
        { allowance, by: credential },
        'a shared limit is reached: its heaviest user gives way',
      )
    }
  }
}
