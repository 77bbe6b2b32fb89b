/** A build's own row, and who may add to it. */
import type { Database } from '../../database/database.js'
import { CacheError } from '../../errors.js'
import type { BuildFacts, Reach, Sender } from '../news.js'

export interface BuildRow {
  serial: number
  namespace: string | null
  credential: string
  /** A `Reach`, from its first traffic. */
  reach: string | null
}

/** The sender has named the build of somebody else, or of another namespace. */
export class ForeignBuild extends CacheError {
  constructor() {
    super('forbidden', 'that is the id of another build')
  }
}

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
} satisfies Record<keyof BuildFacts, string>

/**
 * Finds or makes the sender's build. Ids are no secret, so only its own credential and the writers
 * of its namespace may add to a build. Traffic, which has `reach`, decides the namespace.
 */
export async function claimBuild(
  database: Database,
  { buildId: id, credential, namespace, mayWrite }: Sender,
  nowMs: number,
  reach?: Reach,
): Promise<BuildRow> {
  const find = async (): Promise<BuildRow | undefined> => {
    const sql = 'select serial, namespace, credential, reach from builds where id = ?'
    return (await database.query<BuildRow>(sql, id))[0]
  }
  let build = await find()
  if (!build) {
    const row = { id, namespace, credential, userName: credential, startedMs: nowMs, lastMs: nowMs }
    await database.insert('builds', [row], 'on conflict do nothing')
    build = await find()
  }
  const isThere = build?.namespace === namespace
  const isAdmitted = build?.credential === credential || (mayWrite && isThere)
  if (!build || !isAdmitted || (reach && build.reach && !isThere)) throw new ForeignBuild()
  if (build.reach || (!reach && (isThere || namespace === null))) return build
  const settled = { ...build, namespace, reach: reach ? JSON.stringify(reach) : null }
  const sql = 'update builds set namespace = ?, reach = ? where serial = ? and reach is null'
  await database.query(sql, namespace, settled.reach, build.serial)
  return settled
}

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
  const sql = `update builds set ${changes}, last_ms = ? where serial = ?`
  await database.query(sql, ...fields.map((field) => facts[field] ?? null), nowMs, serial)
}
