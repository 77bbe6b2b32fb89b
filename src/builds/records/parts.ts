/** Commands and input sets. Each is kept once, under a hash of its text, for all the runs that have it. */
import { batchesOf, type Database, inKeyOrder } from '../../database/database.js'
import type { InputSet, Part } from '../fingerprints.js'
import type { PrunedDatabase } from './pruned-database.js'

/** So many are read at a time. */
export const BATCH_PARTS = 250

/** Keeps those that are there from being pruned, and resolves to the ids of the others. */
export async function renewParts(database: PrunedDatabase, ids: string[]): Promise<string[]> {
  const lacking = new Set(ids)
  for (const some of batchesOf([...lacking])) {
    const sql = 'select id, last_ms from parts where id among(?)'
    const known = await database.query<{ id: string; lastMs: number }>(sql, some)
    for (const { id } of known) lacking.delete(id)
    const staleMs = Date.now() - database.refreshMs
    await renew(
      database,
      known.filter(({ lastMs }) => lastMs < staleMs),
    )
  }
  return [...lacking]
}

export async function noteParts(database: PrunedDatabase, parts: Part[]): Promise<void> {
  const lastMs = Date.now()
  const rows = inKeyOrder(parts, ({ id }) => id).map(({ id, body }) => ({ id, lastMs, body }))
  await database.insert('parts', rows, 'on conflict (id) do update set last_ms = excluded.last_ms')
}

/** Keeps these from being pruned, with the sets that they contain. */
export async function renewWithMembers(database: PrunedDatabase, ids: string[]): Promise<void> {
  const sql = 'select id, body from parts where id among(?) and last_ms < ?'
  const staleMs = Date.now() - database.refreshMs
  for (const waiting = [...new Set(ids)]; waiting.length > 0; ) {
    const stale = await database.query<Part>(sql, waiting.splice(-BATCH_PARTS), staleMs)
    await renew(database, stale)
    for (const { body } of stale)
      waiting.push(...((JSON.parse(body) as Partial<InputSet>).sets ?? []))
  }
}

/** It goes through the key's index, so replicas lock the rows in one order. */
async function renew(database: Database, parts: { id: string }[]): Promise<void> {
  const ids = parts.map(({ id }) => id)
  const sql = 'update parts set last_ms = ? where id among(?)'
  if (ids.length > 0) await database.query(sql, Date.now(), ids)
}

/** By id. Some may have been pruned. */
export async function readParts(
  database: Database,
  ids: Iterable<string>,
): Promise<Map<string, string>> {
  const bodies = new Map<string, string>()
  const sql = 'select id, body from parts where id among(?)'
  for (const some of batchesOf([...ids], BATCH_PARTS))
    for (const { id, body } of await database.query<Part>(sql, some)) bodies.set(id, body)
  return bodies
}
