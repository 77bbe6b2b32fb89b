/** Adds a worker's report to a build. */
import { batchesOf, inKeyOrder } from '../../database/database.js'
import { type Draft, type Fingerprints, lackingIn, slotOf } from '../fingerprints.js'
import type { ActionTraffic, Traffic } from '../news.js'
import type { TargetFigures } from '../schemas/builds.js'
import { keptFigures, keptText, keptTraffic } from './bounds.js'
import { claimBuild } from './build-rows.js'
import { noteParts, renewParts } from './parts.js'
import type { PrunedDatabase } from './pruned-database.js'
import { noteRuns, type Run, runOf, Varies } from './runs.js'
import { type CacheQuestions, verdictsOn } from './verdicts.js'

export interface Recording {
  database: PrunedDatabase
  fingerprints: Fingerprints
  cache: CacheQuestions
}

const INPUT_ROOT_LETTERS = 16
const FIGURES = ['hits', 'misses', 'savedMs', 'downloadedBytes', 'uploadedBytes'] as const
const COLUMNS = ['hits', 'misses', 'saved_ms', 'downloaded_bytes', 'uploaded_bytes']
const ADDING = `on conflict (build, target, mnemonic) do update set
  ${COLUMNS.map((column) => `${column} = targets.${column} + excluded.${column}`)}`

export async function noteTraffic(traffic: Traffic, recording: Recording): Promise<void> {
  const { sender, reach, tool, isPartial } = traffic
  const { database } = recording
  const nowMs = Date.now()
  const all = traffic.actions.map((one) => keptTraffic(one, nowMs))
  const firstMs = all.reduce((least, { atMs }) => Math.min(least, atMs), nowMs)
  const { serial: build } = await claimBuild(database, sender, firstMs, reach)
  // First, so that pruning spares the build. Another worker may have had earlier traffic.
  await database.query(
    `update builds set tool = case when tool = '' then ? else tool end, is_partial = is_partial | ?,
      started_ms = case when outcome = 'unknown' and started_ms > ? then ? else started_ms end,
      last_ms = ? where serial = ?`,
    ...[keptText(tool), Number(isPartial === true), firstMs, firstMs, nowMs, build],
  )
  for (const actions of batchesOf(all)) {
    const missed = await noteMisses(actions, traffic, build, recording)
    await noteRunsIn(actions, traffic, build, recording)
    const hasNews = missed.size > 0 || actions.some(({ facts, isStored }) => facts || isStored)
    const counted = traffic.figures ? actions.filter(({ lookup }) => lookup !== 'hit') : actions
    await addFigures(
      database,
      build,
      counted.map((one) => figuresOf(one, missed)),
      hasNews,
    )
  }
  for (const some of batchesOf(traffic.figures ?? []))
    await addFigures(database, build, some.map(keptFigures), false)
}

async function addFigures(
  database: PrunedDatabase,
  build: number,
  all: TargetFigures[],
  hasNews: boolean,
): Promise<void> {
  if (all.length === 0 && !hasNews) return
  const keyOf = ({ target, mnemonic }: TargetFigures): string => `${target}\0${mnemonic}`
  const sums = new Map<string, TargetFigures & { build: number }>()
  for (const one of all) {
    const sum = sums.get(keyOf(one))
    if (sum) for (const figure of FIGURES) sum[figure] += one[figure]
    else sums.set(keyOf(one), { build, ...one })
  }
  await database.insert('targets', inKeyOrder(sums.values(), keyOf), ADDING)
  await database.query(
    `update builds set ${COLUMNS.map((column) => `${column} = ${column} + ?`)},
      revision = revision + ?, last_ms = ? where serial = ?`,
    ...FIGURES.map((figure) => all.reduce((sum, one) => sum + one[figure], 0)),
    ...[Number(hasNews), Date.now(), build],
  )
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
  const rows = inKeyOrder(misses, ({ target, action }) => `${target}\0${action}`).map((miss) => {
    const { action, target, mnemonic, atMs, causes } = miss
    const known = causes ?? (verdicts.has(action) ? [verdicts.get(action)] : undefined)
    return { build, target, action, mnemonic, atMs, verdict: known ? JSON.stringify(known) : null }
  })
  const rest = 'on conflict do nothing returning action'
  const added = await database.insert<{ action: string }>('misses', rows, rest)
  return new Set(added.map(({ action }) => action))
}

async function noteRunsIn(
  actions: readonly ActionTraffic[],
  { sender }: Traffic,
  build: number,
  { database, fingerprints }: Recording,
): Promise<void> {
  const witness = { ...sender, build }
  const [commands, runs]: [Draft[], Run[]] = [[], []]
  for (const one of actions) {
    const { action, atMs, lookup, isStored, facts } = one
    if (!(lookup || isStored || facts)) continue
    const command = facts && fingerprints.commandOf(facts)
    const known = {
      action,
      slot: slotOf(one.target, one.mnemonic, facts?.output),
      storedMs: isStored || lookup === 'hit' ? (one.storedMs ?? atMs) : null,
      writer: isStored ? sender.credential : null,
      ranMs: one.ranMs,
      command: command?.id,
      inputRoot: facts?.inputRoot.slice(0, INPUT_ROOT_LETTERS),
      varies: one.varies ? Varies.writer : Varies.nobody,
    }
    if (command) commands.push(command)
    runs.push(runOf(known, witness, atMs))
  }
  await noteParts(database, await lackingIn(commands, (ids) => renewParts(database, ids)))
  await noteRuns(database, runs, sender.mayWrite)
}

/** It takes its action out of `missed`, so that each counts once. */
function figuresOf(one: ActionTraffic, missed: Set<string>): TargetFigures {
  const { target, mnemonic, lookup, downloadedBytes, uploadedBytes } = one
  const [hits, misses] = [Number(lookup === 'hit'), Number(missed.delete(one.action))]
  const savedMs = hits * (one.ranMs ?? 0)
  return { target, mnemonic, hits, misses, savedMs, downloadedBytes, uploadedBytes }
}
