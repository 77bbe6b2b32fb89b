/** Adds a worker's report to a build. */
import { batchesOf, type Database } from '../../database/database.js'
import { type Fingerprints, slotOf } from '../fingerprints.js'
import type { ActionTraffic, Traffic } from '../news.js'
import type { TargetFigures } from '../schemas/builds.js'
import { claimBuild } from './build-rows.js'
import { inKeyOrder, noteRuns, type Run, runOf } from './runs.js'
import { type CacheQuestions, verdictsOn } from './verdicts.js'

export interface Recording {
  database: Database
  fingerprints: Fingerprints
  cache: CacheQuestions
}

const FIGURES = ['hits', 'misses', 'savedMs', 'downloadedBytes', 'uploadedBytes'] as const
const COLUMNS = ['hits', 'misses', 'saved_ms', 'downloaded_bytes', 'uploaded_bytes']
const ADDING = `on conflict (build, target, mnemonic) do update set
  ${COLUMNS.map((column) => `${column} = targets.${column} + excluded.${column}`)}`

export async function noteTraffic(traffic: Traffic, recording: Recording): Promise<void> {
  const { sender, reach, tool, isPartial } = traffic
  const { database, fingerprints } = recording
  const firstMs = traffic.actions.reduce((least, { atMs }) => Math.min(least, atMs), Date.now())
  const { serial: build } = await claimBuild(database, sender, firstMs, reach)
  for (const actions of batchesOf(traffic.actions)) {
    const missed = await noteMisses(actions, traffic, build, recording)
    const runs = actions
      .filter(({ lookup, isStored, facts, causes }) => !causes && (lookup || isStored || facts))
      .map((one) => runIn(one, traffic, build, fingerprints))
    await noteRuns(database, runs, sender.mayWrite)
    const targets = figuresByTarget(actions, missed)
    await database.insert(
      'targets',
      targets.map((one) => ({ build, ...one })),
      ADDING,
    )
    const hasNews = missed.size > 0 || actions.some(({ facts, isStored }) => facts || isStored)
    await database.query(
      `update builds set ${COLUMNS.map((column) => `${column} = ${column} + ?`)},
        tool = case when tool = '' then ? else tool end, is_partial = is_partial | ?,
        revision = revision + ?, last_ms = ? where serial = ?`,
      ...FIGURES.map((figure) => targets.reduce((sum, one) => sum + one[figure], 0)),
      ...[tool, Number(isPartial === true), Number(hasNews), Date.now(), build],
    )
  }
}

/** Resolves to the actions that have not missed in this build before. */
async function noteMisses(
  actions: readonly ActionTraffic[],
  traffic: Traffic,
  build: number,
  { database, cache }: Recording,
): Promise<Set<string>> {
  const misses = actions.filter(({ lookup }) => lookup && lookup !== 'hit')
  if (misses.length === 0) return new Set()
  const verdicts = await verdictsOn(misses, traffic, build, database, cache)
  const rows = inKeyOrder(misses, ({ action }) => action).map((miss) => {
    const { action, target, mnemonic, atMs, causes } = miss
    const known = causes ?? (verdicts.has(action) ? [verdicts.get(action)] : undefined)
    return { build, action, target, mnemonic, atMs, verdict: known ? JSON.stringify(known) : null }
  })
  const rest = 'on conflict do nothing returning action'
  const added = await database.insert<{ action: string }>('misses', rows, rest)
  return new Set(added.map(({ action }) => action))
}

function runIn(
  { action, target, mnemonic, atMs, lookup, isStored, varies, ranMs, facts }: ActionTraffic,
  { sender }: Traffic,
  build: number,
  fingerprints: Fingerprints,
): Run {
  const known = {
    action,
    namespace: sender.namespace,
    slot: slotOf(target, mnemonic, facts?.output),
    storedMs: isStored || lookup === 'hit' ? atMs : null,
    writer: isStored ? sender.credential : null,
    ranMs,
    command: facts && fingerprints.commandText(facts),
    inputRoot: facts?.inputRoot,
    varies: Number(varies === true),
  }
  return runOf(known, build, atMs)
}

function figuresByTarget(actions: readonly ActionTraffic[], missed: Set<string>): TargetFigures[] {
  const keyOf = ({ target, mnemonic }: Pick<TargetFigures, 'target' | 'mnemonic'>): string =>
    `${target}\n${mnemonic}`
  const all = new Map<string, TargetFigures>()
  for (const one of actions) {
    const { target, mnemonic } = one
    const figures = all.get(keyOf(one)) ?? {
      ...{ target, mnemonic, hits: 0, misses: 0 },
      ...{ savedMs: 0, downloadedBytes: 0, uploadedBytes: 0 },
    }
    all.set(keyOf(one), figures)
    figures.hits += Number(one.lookup === 'hit')
    figures.misses += Number(missed.has(one.action))
    figures.savedMs += one.lookup === 'hit' ? (one.ranMs ?? 0) : 0
    figures.downloadedBytes += one.downloadedBytes
    figures.uploadedBytes += one.uploadedBytes
  }
  return inKeyOrder(all.values(), keyOf)
}
