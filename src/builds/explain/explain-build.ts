/** Gives each miss of a build its causes, and the build its summary. */
import { BATCH_ROWS, type Database, inKeyOrder } from '../../database/database.js'
import type { BuildReach, BuildRow } from '../records/build-rows.js'
import { Varies } from '../records/runs.js'
import type { Summary } from '../schemas/builds.js'
import { EarlierRuns } from './earlier-runs.js'
import { type Miss, MissCauses } from './miss-causes.js'
import { RootCauses } from './root-causes.js'

const [MAX_SLOWEST, MAX_NONDETERMINISTIC] = [10, 50]

export async function explainBuild(database: Database, serial: number): Promise<void> {
  const sql = 'select namespace, reach, revision from builds where serial = ?'
  const [build] = await database.query<BuildRow & { revision: number }>(sql, serial)
  if (!build) return
  // Without traffic, it has no misses.
  if (build.namespace !== null && build.reach !== null) {
    const summary = await explainMisses(database, serial, build.namespace, JSON.parse(build.reach))
    const row = { build: serial, summary: JSON.stringify(summary) }
    await database.insert('summaries', [row], replacing('build', 'summary'))
  }
  const noting = 'update builds set explained_revision = ? where serial = ?'
  await database.query(noting, build.revision, serial)
}

async function explainMisses(
  database: Database,
  build: number,
  namespace: string,
  reach: BuildReach,
): Promise<Summary> {
  const earlier = await EarlierRuns.of(database, build, namespace, reach)
  const missCauses = new MissCauses(database, earlier, namespace, reach.mayWrite)
  const roots = new RootCauses()
  const believed = reach.mayWrite ? Varies.writer : Varies.reader
  const others: Omit<Summary, `rootCause${string}`> = {
    slowest: [],
    nondeterministic: [],
    nondeterministicCount: 0,
  }
  let writing: Promise<unknown> | undefined
  for await (const misses of missesOf(database, build, namespace)) {
    const all = await missCauses.of(misses)
    const changed = misses.flatMap(({ action, target, mnemonic, run, causes }, at) => {
      roots.add(target, all[at] ?? [])
      if (run?.ranMs) others.slowest.push({ target, mnemonic, ranMs: run.ranMs })
      if (run && run.varies >= believed && others.nondeterministicCount++ < MAX_NONDETERMINISTIC)
        others.nondeterministic.push({ target, mnemonic })
      const text = JSON.stringify(all[at])
      return text === causes ? [] : { build, target, action, causes: text }
    })
    others.slowest = others.slowest.sort((a, b) => b.ranMs - a.ranMs).slice(0, MAX_SLOWEST)
    const rows = inKeyOrder(changed, ({ target, action }) => `${target}\0${action}`)
    // PostgreSQL writes these while the next are worked out.
    await writing
    writing = database.insert('misses', rows, replacing('build, target, action', 'causes'))
    writing.catch(() => {}) // It is awaited next, unless something else fails before that.
  }
  await writing
  return { ...roots.summary(), ...others }
}

/** In the order in which they happened, so that an action's inputs have mostly been compared before it. */
async function* missesOf(
  database: Database,
  build: number,
  namespace: string,
): AsyncGenerator<Miss[]> {
  let reading = missesAfter(database, build, namespace, { atMs: -1, action: '' })
  for (let misses = await reading; misses.length > 0; misses = await reading) {
    reading = missesAfter(database, build, namespace, misses.at(-1) as Miss)
    reading.catch(() => {}) // It is awaited next, unless something else fails before that.
    yield misses
  }
}

async function missesAfter(
  database: Database,
  build: number,
  namespace: string,
  last: Pick<Miss, 'atMs' | 'action'>,
): Promise<Miss[]> {
  const misses = await database.query<Miss>(
    `select action, target, mnemonic, at_ms, verdict, causes from misses
      where build = ? and (at_ms, action) > (?, ?) order by at_ms, action limit ${BATCH_ROWS}`,
    ...[build, last.atMs, last.action],
  )
  const runs = await database.query<NonNullable<Miss['run']>>(
    `select action, slot, ran_ms, varies, command, input_root, inputs, tools from runs
      where action among(?) and namespace = ?`,
    ...[misses.map(({ action }) => action), namespace],
  )
  const byAction = new Map(runs.map((run) => [run.action, run]))
  for (const miss of misses) miss.run = byAction.get(miss.action)
  return misses
}

function replacing(key: string, column: string): string {
  return `on conflict (${key}) do update set ${column} = excluded.${column}`
}
