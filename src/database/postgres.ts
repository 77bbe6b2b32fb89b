import pg from 'pg'
import { systemCode } from '../errors.js'
import type { Database, Parameter, Row, Value } from './database.js'
import { type Dialect, migrationFrom, VERSION_QUERY, VERSION_TABLE } from './migrations.js'
import { bound, columnsOf, jsonOf, rowsFrom } from './rows.js'

const CONNECT_MS = 5000
const STATEMENT_MS = 20_000
/**
 * The server gives up too, or each statement that waits for a lock would leave a connection behind.
 * Ours are short, and compiling one takes longer than running it. Statistics know nothing of a new
 * build, whose rows the planner would sort again for each page.
 */
const SESSION = `set statement_timeout = ${STATEMENT_MS}; set jit = off; set enable_sort = off;
  set idle_in_transaction_session_timeout = ${STATEMENT_MS}`
const DIALECT: Dialect = {
  SERIAL: 'bigint generated always as identity primary key',
  TEXT: 'text collate "C"',
  CLUSTERED: '',
}
const UNDEFINED_TABLE = '42P01'
/** Any number that other programs in the database are unlikely to lock. */
const MIGRATION_LOCK = 0x61726961
const GROWING_TABLES = ['builds', 'summaries', 'targets', 'misses', 'runs', 'parts']
/** Of a larger table, a sample of this size is measured. */
const SAMPLE_BYTES = 16 * 1024 * 1024
/** For the indexes, and the gaps in pages. */
const ROW_OVERHEAD = 2

/** Our bigints are times and counts, which a number holds. */
const types = new pg.TypeOverrides()
for (const type of [pg.types.builtins.INT8, pg.types.builtins.NUMERIC])
  types.setTypeParser(type, Number)

/** Measuring takes a while. It stands for this long, unless rows are deleted or that share is added. */
const [FILL_MS, FILL_STEP] = [60_000, 0.1]

export class Postgres implements Database {
  isLost = false
  #measured: { fill: number; atMs: number; addedBytes: number } | undefined

  static async open(url: string, maxBytes: number): Promise<Postgres> {
    const pool = new pg.Pool({
      connectionString: url,
      application_name: 'aria-cache',
      max: 4,
      types,
      keepAlive: true,
      connectionTimeoutMillis: CONNECT_MS,
      query_timeout: STATEMENT_MS,
      onConnect: (client) => client.on('error', () => {}).query(SESSION),
    })
    // An idle connection has broken. The next query makes another, or fails with the cause.
    pool.on('error', () => {})
    try {
      await migrate(pool)
      return new Postgres(pool, maxBytes)
    } catch (error) {
      await pool.end()
      throw error
    }
  }

  private constructor(
    private readonly pool: pg.Pool,
    readonly maxBytes: number,
  ) {}

  async query<Found>(sql: string, ...parameters: Parameter[]): Promise<Found[]> {
    if (sql.startsWith('delete')) this.#measured = undefined
    let count = 0
    const text = sql
      // The planner takes this for a few values, and so uses the index even without statistics.
      .replaceAll('among(?)', '= any(array(select list(?)))')
      .replaceAll('list(?)', 'jsonb_array_elements_text(?::jsonb)')
      .replaceAll('?', () => `$${++count}`)
    const values = parameters.map(bound)
    try {
      const { fields, rows } = await this.pool.query<Value[]>({ text, values, rowMode: 'array' })
      const columns = fields.map(({ name }) => name)
      return rowsFrom(columns, rows)
    } catch (error) {
      this.isLost ||= systemCode(error) === UNDEFINED_TABLE
      throw error
    }
  }

  async insert<Found>(
    table: string,
    rows: readonly Row[],
    rest: string,
    ...parameters: Parameter[]
  ): Promise<Found[]> {
    if (!rows[0]) return []
    const columns = columnsOf(rows[0])
    const records = rows.map((row) => {
      const record: Record<string, Value> = {}
      const values = Object.values(row)
      for (const [at, column] of columns.entries())
        if (values[at] !== null) record[column] = values[at] as Value
      return record
    })
    const source = `json_populate_recordset(null::${table}, ?::json)`
    const sql = `insert into ${table} (${columns}) select ${columns} from ${source} ${rest}`
    const json = jsonOf(records)
    if (this.#measured) this.#measured.addedBytes += ROW_OVERHEAD * json.length
    return this.query(sql, json, ...parameters)
  }

  async fill(): Promise<number> {
    const known = this.#measured
    const isFresh = known && performance.now() - known.atMs < FILL_MS
    if (isFresh && known.addedBytes < FILL_STEP * this.maxBytes) return known.fill
    const fill = await this.#measure()
    this.#measured = { fill, atMs: performance.now(), addedBytes: 0 }
    return fill
  }

  /** A table's file does not shrink when rows are deleted, so the rows themselves are measured. */
  async #measure(): Promise<number> {
    const bytesOf = async (sql: string): Promise<number> =>
      (await this.query<{ bytes: number | null }>(sql))[0]?.bytes ?? 0
    let usedBytes = 0
    for (const table of GROWING_TABLES) {
      const fileBytes = await bytesOf(`select pg_table_size('${table}') as bytes`)
      const share = Math.min(1, SAMPLE_BYTES / fileBytes)
      const sample = `${table} as one tablesample system (${100 * share})`
      usedBytes +=
        (await bytesOf(`select sum(pg_column_size(one)) as bytes from ${sample}`)) / share
    }
    return (ROW_OVERHEAD * usedBytes) / this.maxBytes
  }

  /** Each commit has done that. */
  async sync(): Promise<void> {}

  close(): Promise<void> {
    return this.pool.end()
  }
}

/** Replicas that start together take turns. */
async function migrate(pool: pg.Pool): Promise<void> {
  const client = await pool.connect()
  try {
    await client.query(`begin; select pg_advisory_xact_lock(${MIGRATION_LOCK}); ${VERSION_TABLE}`)
    const { rows } = await client.query<{ version: number }>(VERSION_QUERY)
    await client.query(`${migrationFrom(rows[0]?.version ?? 0, DIALECT)} commit`)
  } finally {
    // Closing it ends a transaction that has failed.
    client.release(true)
  }
}
