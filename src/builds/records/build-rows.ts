/** A build's own row, and who may add to it. */
import type { Database } from '../../database/database.js'
import { CacheError } from '../../errors.js'
import type { BuildFacts, Reach, Sender } from '../news.js'
import { keptFact } from './bounds.js'

/** Of the sender of a build's first traffic. */
export type BuildReach = Reach & Pick<Sender, 'mayWrite'>

export interface BuildRow {
  serial: number
  namespace: string | null
  credential: string
  /** A `BuildReach`. */
  reach: string | null
}

/** The sender has named the build of somebody else, or of another namespace. */
export class ForeignBuild extends CacheError {
  constructor() {
    super('forbidden', 'that is the id of another build')
  }
}

/** An open event stream is reported more often than this. */
export const SILENCE_MS = 5 * 60 * 1000

const COLUMNS = {
  tool: 'tool',
  user: 'user_name',
  host: 'host',
  command: 'command',
  branch: 'branch',
  commit: 'commit_id',
  outcome: 'outcome',
  startedMs: 'started_ms',
  endedMs: 'ended_ms',
  log: 'log_state',
} satisfies Record<keyof BuildFacts, string>

/**
 * Finds or makes the sender's build. Ids are no secret, so only its own credential and the writers
 * of its namespace may add to a build. Traffic, which has `reach`, decides the namespace.
 */
export async function claimBuild(
  database: Database,
  { buildId: id, credential, namespace, mayWrite }: Sender,
  startedMs: number,
  reach?: Reach,
): Promise<BuildRow> {
  const find = async (): Promise<BuildRow | undefined> => {
    const sql = 'select serial, namespace, credential, reach from builds where id = ?'
    return (await database.query<BuildRow>(sql, id))[0]
  }
  let build = await find()
  if (!build) {
    const row = { id, namespace, credential, userName: credential, startedMs, lastMs: Date.now() }
    await database.insert('builds', [row], 'on conflict do nothing')
    build = await find()
  }
  const isThere = build?.namespace === namespace
  const isAdmitted = build?.credential === credential || (mayWrite && isThere)
  if (!build || !isAdmitted || (reach && build.reach && !isThere)) throw new ForeignBuild()
  if (build.reach || (!reach && (isThere || namespace === null))) return build
  const settled = {
    ...build,
    namespace,
    reach: reach ? JSON.stringify({ ...reach, mayWrite }) : null,
  }
  const sql = 'update builds set namespace = ?, reach = ? where serial = ? and reach is null'
  await database.query(sql, namespace, settled.reach, build.serial)
  return settled
}

/** Once a writer has said something of a build, no other reader changes its facts. */
export async function noteFacts(
  database: Database,
  sender: Sender,
  facts: BuildFacts,
  nowMs: number,
): Promise<void> {
  const { serial } = await claimBuild(database, sender, nowMs)
  const fields = Object.keys(COLUMNS) as (keyof BuildFacts)[]
  const changes = fields.map((field) => {
    const column = COLUMNS[field]
    // A stream that is sent again starts with `running`.
    const isSettled = field === 'outcome' ? `case when ended_ms is not null then outcome end, ` : ''
    return `${column} = coalesce(${isSettled}?, ${column})`
  })
  const writer = sender.mayWrite ? sender.credential : null
  const changed = await database.query(
    `update builds set ${changes}, last_ms = ?, voucher = coalesce(?, voucher)
      where serial = ? and (voucher is null or voucher = ? or ? = 1) returning serial`,
    ...fields.map((field) => keptFact(facts[field], nowMs)),
    ...[nowMs, writer, serial, sender.credential, Number(sender.mayWrite)],
  )
  if (changed.length === 0) throw new ForeignBuild()
}

/** A build that has lost some of a credential's traffic. */
export type Gap = Pick<Sender, 'buildId' | 'credential'>

/** Says of each whether that credential has such a build. */
export async function markPartial(database: Database, gaps: readonly Gap[]): Promise<boolean[]> {
  const keys = gaps.map(({ buildId, credential }) => `${buildId}\n${credential}`)
  const marked = await database.query<{ key: string }>(
    `update builds set is_partial = 1 where id among(?) and id || '\n' || credential among(?)
      returning id || '\n' || credential as key`,
    ...[gaps.map(({ buildId }) => buildId), keys],
  )
  const found = new Set(marked.map(({ key }) => key))
  return keys.map((key) => found.has(key))
}
