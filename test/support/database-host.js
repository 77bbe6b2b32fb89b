import { DatabaseHost } from '../../dist/cluster/database/database-host.js'
import { eventually } from './data.js'
import { ANYONE, DAY_MS, ran, trafficOf } from './records.js'

/** The database's thread as a server has it, with what it logs. */
export function startHost(t, place, store = { status: {} }, more = {}) {
  const lines = []
  const note = (...parts) => lines.push(JSON.stringify(parts))
  const telemetry = { log: { error: note, warn: note, info: note }, metrics: {} }
  const started = { lines }
  telemetry.metrics.gauge = (_name, _help, read) => {
    started.isUp = () => read() === 1
  }
  const host = new DatabaseHost({ place, retentionMs: DAY_MS, store, ...more }, telemetry)
  t.teardown(() => host.close())
  const add = (id) => host.builds.addTraffic(trafficOf(id, [ran(id)]))
  return Object.assign(started, {
    builds: host.builds,
    close: () => host.close(),
    add,
    addOnceItWorks: (id) => eventually(`${id} is recorded`, () => add(id).catch(() => false)),
    logged: (pattern) =>
      eventually(`it logs ${pattern}`, () => lines.some((line) => pattern.test(line))),
    ids: async () => (await host.builds.list(ANYONE, { limit: 100 })).builds.map(({ id }) => id),
  })
}
