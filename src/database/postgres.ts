import pg from 'pg'
import type { Database, Parameter, Row, Value } from './database.js'
import { migrationFrom, VERSION_QUERY, VERSION_TABLE } from './migrations.js'
import { bound, columnsOf, jsonOf, rowsFrom } from './rows.js'

const CONNECT_MS = 5000
const STATEMENT_MS = 20_000
/** Any number that other programs in the database are unlikely to lock. */
const MIGRATION_LOCK = 0x61726961
const GROWING_TABLES = ['builds', 'summaries', 'targets', 'misses', 'runs', 'input_sets']
/** Of a larger table, a sample of this size is measured. */
const SAMPLE_BYTES = 16 * 1024 * 1024
/** For the indexes, and the gaps in pages. */
const ROW_OVERHEAD = 2

/** Our bigints are times and counts, which a number holds. */
const types = new pg.TypeOverrides()
for (const type of [pg.types.builtins.INT8, pg.types.builtins.NUMERIC])
  types.setTypeParser(type, Number)

/** Measuring takes a while. An answer stands for this long, unless rows are deleted. */
const FILL_MS = 60_000

export class Postgres implements Database {
  #measured: { fill: number; atMs: number } | undefined

  static async open(url: string, maxBytes: number): Promise<Postgres> {
    const pool = new pg.Pool({
      connectionString: url,
      application_name: 'aria-cache',
      max: 4,
      types,
      keepAlive: true,
      connectionTimeoutMillis: CONNECT_MS,
      query_timeout: STATEMENT_MS,
    })
    // An idle connection has broken. The next query makes another, or fails with the cause.
    pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}))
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
    private readonly maxBytes: number,
  ) {}

  async query<Found>(sql: string, ...parameters: Parameter[]): Promise<Found[]> {
    if (sql.startsWith('delete')) this.#measured = undefined
    let count = 0
    const text = sql
      .replaceAll('list(?)', 'jsonb_array_elements_text(?::jsonb)')
      .replaceAll('?', () => `$${++count}`)
    const values = parameters.map(bound)
    const { fields, rows } = await this.pool.query<Value[]>({ text, values, rowMode: 'array' })
    const columns = fields.map(({ name }) => name)
    return rowsFrom(columns, rows)
  }

  async insert<Found>(table: string, rows: readonly Row[], rest: string): Promise<Found[]> {
    if (!rows[0]) return []
    const columns = columnsOf(rows[0])
    const records = rows.map((row) =>
      Object.fromEntries(Object.values(row).map((value, at) => [columns[at], value])),
    )
    const source = `jsonb_populate_recordset(null::${table}, ?::jsonb)`
    const sql = `insert into ${table} (${columns}) select ${columns} from ${source} ${rest}`
    return this.query(sql, jsonOf(records))
  }

  async fill(): Promise<number> {
    if (!this.#measured || performance.now() - this.#measured.atMs > FILL_MS)
      this.#measured = { fill: await this.#measure(), atMs: performance.now() }
    return this.#measured.fill
  }

  /** A table's file does not shrink when rows are deleted, so the rows themselves are measured. */
  async #measure(): Promise<number> {
    const bytesOf = async (sql: string): Promise<number> =>
      (await this.query<{ bytes: number | null }>(sql))[0]?.bytes ?? 0
    let usedBytes = 0
    for (const table of GROWING_TABLES) {
      const fileBytes = await bytesOf(`select pg_relation_size('${table}') as bytes`)
      const share = Math.min(1, SAMPLE_BYTES / fileBytes)
      const sample = `${table} as one tablesample system (${100 * share})`
      usedBytes +=
        (await bytesOf(`select sum(pg_column_size(one)) as bytes from ${sample}`)) / share
    }
    return (ROW_OVERHEAD * usedBytes) / this.maxBytes
  }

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
    const key = 'bigint generated always as identity primary key'
    await client.query(`${migrationFrom(rows[0]?.version ?? 0, key)} commit`)
  } finally {
    // Closing it ends a transaction that has failed.
    client.release(true)
  }
}
