// A large build's explanation, and the pages' queries among many builds, on SQLite and PostgreSQL.
// The records run in their own thread, as in a server, and this thread stands for the serving one.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { parseArgs } from 'node:util'
import { DatabaseHost } from '../../dist/cluster/database/database-host.js'
import { limitHeapGrowth } from '../../dist/runtime/heap-growth.js'
import { MIB, tempDir } from '../support/data.js'
import { needsPostgres, startPostgres } from '../support/postgres.js'
import { cleanups, median } from './rig/servers.js'

const { values } = parseArgs({
  options: {
    actions: { type: 'string', default: '100000' },
    builds: { type: 'string', default: '10000' },
    only: { type: 'string' },
    // The next two are for this program's own processes.
    project: { type: 'string' },
    place: { type: 'string' },
  },
})
const VIEWER = { name: 'dev', readable: ['main', 'pr/*'] }
const senderOf = (buildId, namespace = 'main') => ({
  buildId,
  credential: 'ci',
  namespace,
  mayWrite: true,
})

/** It needs nothing of a store, since no result is lost. */
function startRecords(place) {
  const telemetry = { log: console, metrics: { gauge() {} } }
  const parts = { place, retentionMs: 30 * 86_400_000, store: { status: {} } }
  return new DatabaseHost(parts, telemetry)
}

/** Resolves to the time from the build's end to its explanation. */
async function record(builds, id) {
  const sender = senderOf(id)
  await builds.addFacts(sender, { outcome: 'running', startedMs: Date.now(), branch: 'main' })
  for (const name of fs.readdirSync(`${values.project}/${id}`).sort()) {
    const report = await fs.promises.readFile(`${values.project}/${id}/${name}`, 'latin1')
    await builds.addTraffic(report.replaceAll('"atMs":0', `"atMs":${Date.now()}`))
  }
  const log = await fs.promises.readFile(`${values.project}/${id}.zst`)
  const [startMs, cpu] = [performance.now(), process.cpuUsage()]
  const passed = () => {
    const { user, system } = process.cpuUsage(cpu)
    return `${((performance.now() - startMs) / 1000).toFixed(1)} s (${((user + system) / 1e6).toFixed(1)} s of our CPU)`
  }
  await builds.addFacts(sender, { outcome: 'succeeded', endedMs: Date.now() })
  await builds.addLog(sender, log)
  const logRead = passed()
  let details
  do details = await builds.details(VIEWER, id)
  while (!details.isExplained)
  if (details.log !== 'read') throw new Error(details.log)
  console.log(
    `  ${id}: its log of ${Math.round(log.length / MIB)} MiB is read ${logRead} after its end`,
  )
  console.log(`  ${id}: ${details.misses} misses are explained after ${passed()}`)
  return details
}

async function addSmallBuilds(builds, count) {
  for (let at = 0; at < count; at++) {
    const sender = senderOf(`small-${at}`, at % 4 ? `pr/${at % 997}` : 'main')
    const startedMs = Date.now() - (at / count) * 29 * 86_400_000
    const facts = { user: `user${at % 50}`, branch: `topic-${at % 300}`, commit: `c0ffee${at}` }
    await builds.addFacts(sender, {
      ...facts,
      command: 'build //...',
      host: `runner-${at % 40}`,
      outcome: 'succeeded',
      startedMs,
      endedMs: startedMs + 60_000,
    })
  }
}

async function timeQueries(builds) {
  const page = { limit: 100 }
  const queries = {
    list: () => builds.list(VIEWER, page),
    search: () => builds.list(VIEWER, { ...page, search: 'nowhere' }),
    trend: () => builds.trend(VIEWER, { by: 'branch' }),
    details: () => builds.details(VIEWER, 'changed'),
    misses: () => builds.misses(VIEWER, 'changed', page),
    'last misses': () =>
      builds.misses(VIEWER, 'changed', { ...page, cursor: `${values.actions - 100}` }),
    targets: () => builds.targets(VIEWER, 'changed', page),
    compare: () => builds.compare(VIEWER, 'first', 'changed'),
    'compare with a small one': () => builds.compare(VIEWER, 'small-0', 'changed'),
  }
  const times = []
  for (const [name, ask] of Object.entries(queries)) {
    const rounds = []
    for (let round = 0; round < 3; round++) {
      const startMs = performance.now()
      await ask()
      rounds.push(performance.now() - startMs)
    }
    times.push(`${name} ${Math.round(median(rounds))}`)
  }
  console.log(`  with ${values.builds} builds, in ms: ${times.join(', ')}`)
}

async function measure(place) {
  limitHeapGrowth()
  const idleBytes = process.memoryUsage.rss()
  const host = startRecords(place)
  const { builds } = host
  const delay = monitorEventLoopDelay()
  delay.enable()
  await record(builds, 'first')
  const { rootCauses } = await record(builds, 'changed')
  delay.disable()
  console.log(
    `  root causes: ${rootCauses
      .slice(0, 3)
      .map(({ cause, misses }) => `${cause.file ?? cause.kind} (${misses})`)
      .join(', ')}`,
  )
  const addedMib = Math.round((process.resourceUsage().maxRSS * 1024 - idleBytes) / MIB)
  console.log(
    `  memory added at the peak: ${addedMib} MiB. Longest turn of this loop: ${Math.round(delay.max / 1e6)} ms`,
  )
  await addSmallBuilds(builds, Number(values.builds))
  await timeQueries(builds)
  await host.close()
  if (place.file)
    console.log(`  the file has ${Math.round(fs.statSync(place.file).size / MIB)} MiB`)
}

/** Each in a process of its own, so that its memory is its own. */
async function inProcess(program, args) {
  const [code] = await once(fork(new URL(program, import.meta.url), args), 'exit')
  if (code !== 0) process.exitCode = 1
}

if (values.place) await measure(JSON.parse(values.place))
else {
  console.log(`Node ${process.version}`)
  const project = values.project ?? tempDir()
  if (!values.project) await inProcess('rig/large-build.js', [project, values.actions])
  const scope = cleanups()
  const places = {
    sqlite: async () => ({ file: `${tempDir()}/database.sqlite` }),
    postgres: async () => ({ url: await (await startPostgres(scope)).newDatabase() }),
  }
  for (const [name, placeOf] of Object.entries(places)) {
    if ((values.only ?? name) !== name || (name === 'postgres' && needsPostgres.skip)) continue
    console.log(name)
    const place = JSON.stringify({ ...(await placeOf()), maxBytes: 2560 * MIB })
    await inProcess('builds.js', [...process.argv.slice(2), '--project', project, '--place', place])
  }
  await scope.run()
}
