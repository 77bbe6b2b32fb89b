import fs from 'node:fs'
import { workerPids } from '../../support/workers.js'
import { median, startOurs } from '../rig/servers.js'

export const rounded = (value, digits = 0) => Number(value.toFixed(digits))

export const pidsOf = ({ child }) => [child.pid, ...workerPids(child)]

/** Each thread's CPU time so far in microseconds, by `PID/TID`. */
function threadTimes(server) {
  const threads = pidsOf(server).flatMap((pid) =>
    fs.readdirSync(`/proc/${pid}/task`).map((tid) => {
      const schedule = fs.readFileSync(`/proc/${pid}/task/${tid}/schedstat`, 'utf8')
      return [`${pid}/${tid}`, schedule.split(' ')[0] / 1000]
    }),
  )
  return new Map(threads)
}

/** Resolves to the rate that `load` gives, and to what each thread has spent on it. */
export async function timed(server, load) {
  const before = threadTimes(server)
  const rate = await load(server)
  const spent = Array.from(threadTimes(server), ([id, time]) => [id, time - (before.get(id) ?? 0)])
  return { rate, spent: new Map(spent), total: spent.reduce((sum, [, time]) => sum + time, 0) }
}

export async function startOneAndTwo(scope) {
  return [
    await startOurs(scope, { grpc: true, workers: 1 }),
    await startOurs(scope, { grpc: true, workers: 2 }),
  ]
}

/** Runs a load on each of the two, which take turns to be first. */
export async function timedOnBoth(servers, round, load) {
  const run = []
  for (const at of round % 2 ? [0, 1] : [1, 0]) run[at] = await timed(servers[at], load)
  return run
}

/** A table's row for the results of `timedOnBoth`. */
export function rowOf(runs) {
  const busiest = ({ spent, total }) => (100 * Math.max(...spent.values())) / total
  const ratios = runs.map(([one, two]) => two.rate / one.rate).sort((a, b) => a - b)
  const quartiles = [1, 3].map((n) => ratios[(n * ratios.length) >> 2].toFixed(2))
  return {
    'one, per second': rounded(median(runs.map(([one]) => one.rate))),
    'two, to one': rounded(median(ratios), 2),
    'middle half': quartiles.join('-'),
    'busiest thread of one, %': rounded(median(runs.map(([one]) => busiest(one)))),
    'of two, %': rounded(median(runs.map(([, two]) => busiest(two)))),
  }
}
