import Connection from 'libsql'
import { yieldIfBusy } from '../concurrency/pacing.js'
import type { Database, Parameter, Row, Value } from './database.js'
import { migrationFrom, VERSION_QUERY, VERSION_TABLE } from './migrations.js'
import { bound, columnsOf, jsonOf, rowsFrom } from './rows.js'

const MIB = 1024 * 1024
const PAGE_BYTES = 4096
/** More than one statement adds to the file. */
const HEADROOM_BYTES = 16 * MIB
/** The log has what is not yet in the file, and then the pages of one more statement. */
const MAX_LOG_BYTES = 32 * MIB

export interface SqliteOptions {
  /** Or `:memory:`. */
  file: string
  /** For the file and its log together. */
  maxBytes: number
  /** Resolves once they may take so much. */
  growTo(bytes: number): Promise<void>
}

interface Prepared {
  statement: Connection.Statement
  /** Undefined if it gives no rows. */
  columns: string[] | undefined
}

/** Its calls block, so it belongs in a thread of its own. */
export class Sqlite implements Database {
  /** libsql frees a statement only when it is collected, so each is made once. */
  readonly #prepared = new Map<string, Prepared>()
  readonly #logBytes: number
  #heldBytes = 0

  static async open(options: SqliteOptions): Promise<Sqlite> {
    const database = new Sqlite(new Connection(options.file), options)
    try {
      await database.#setUp()
      return database
    } catch (error) {
      await database.close()
      throw error
    }
  }

  private constructor(
    private readonly connection: Connection.Database,
    private readonly options: SqliteOptions,
  ) {
    this.#logBytes = Math.floor(Math.min(MAX_LOG_BYTES, 0.6 * options.maxBytes))
  }

  async query<Found>(sql: string, ...parameters: Parameter[]): Promise<Found[]> {
    await yieldIfBusy()
    if (!sql.startsWith('select')) await this.#makeRoom()
    return this.#run(sql, parameters.map(bound))
  }

  async insert<Found>(table: string, rows: readonly Row[], rest: string): Promise<Found[]> {
    if (!rows[0]) return []
    const columns = columnsOf(rows[0])
    const values = columns.map((_, at) => `value->>${at}`)
    const sql = `insert into ${table} (${columns}) select ${values} from list(?) where true ${rest}`
    return this.query(sql, jsonOf(rows.map(Object.values)))
  }

  async fill(): Promise<number> {
    const usedPages = this.#pragma('page_count') - this.#pragma('freelist_count')
    return (usedPages * PAGE_BYTES) / (this.options.maxBytes - this.#logBytes)
  }

  async close(): Promise<void> {
    this.#prepared.clear()
    this.connection.close()
  }

  async #setUp(): Promise<void> {
    const { connection } = this
    // The store's lock keeps other servers away. Without temporary files, all is within the limit.
    connection.exec(`pragma page_size = ${PAGE_BYTES}; pragma locking_mode = exclusive;
      pragma journal_mode = wal; pragma synchronous = normal; pragma temp_store = memory;
      pragma cache_size = -16384; pragma journal_size_limit = ${this.#logBytes};
      pragma wal_autocheckpoint = ${Math.ceil(this.#logBytes / 4 / PAGE_BYTES)}`)
    await this.query(VERSION_TABLE)
    const [found] = await this.query<{ version: number }>(VERSION_QUERY)
    const script = migrationFrom(found?.version ?? 0, 'integer primary key autoincrement')
    connection.transaction(() => connection.exec(script))()
  }

  async #makeRoom(): Promise<void> {
    const { maxBytes, growTo } = this.options
    const neededBytes = this.#pragma('page_count') * PAGE_BYTES + this.#logBytes + HEADROOM_BYTES
    if (this.#heldBytes >= Math.min(maxBytes, neededBytes)) return
    const wantedBytes = Math.min(maxBytes, neededBytes + HEADROOM_BYTES)
    await growTo(wantedBytes)
    this.#heldBytes = Math.max(this.#heldBytes, wantedBytes)
    const pages = Math.floor((this.#heldBytes - this.#logBytes) / PAGE_BYTES)
    this.connection.exec(`pragma max_page_count = ${pages}`)
  }

  #pragma(name: string): number {
    return (
      this.#run<{ value: number }>(`select ${name} as value from pragma_${name}`, [])[0]?.value ?? 0
    )
  }

  #run<Found>(sql: string, parameters: Value[]): Found[] {
    let prepared = this.#prepared.get(sql)
    if (!prepared) {
      const statement = this.connection.prepare(sql.replaceAll('list(?)', 'json_each(?)'))
      const columns = statement.columns().map(({ name }) => name)
      prepared =
        columns.length > 0
          ? { statement: statement.raw(), columns }
          : { statement, columns: undefined }
      this.#prepared.set(sql, prepared)
    }
    const { statement, columns } = prepared
    if (columns) return rowsFrom(columns, statement.all(parameters) as Value[][])
    statement.run(parameters)
    return []
  }
}
