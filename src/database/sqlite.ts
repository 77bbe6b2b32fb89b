import fs from 'node:fs'
import Connection from 'libsql'
import { yieldIfBusy } from '../concurrency/pacing.js'
import { orUndefined, systemCode } from '../errors.js'
import type { Database, Parameter, Row, Value } from './database.js'
import { type Dialect, migrationFrom, VERSION_QUERY, VERSION_TABLE } from './migrations.js'
import { bound, columnsOf, jsonOf, rowsFrom } from './rows.js'
import { removeSqlite, sqliteBytes } from './sqlite-files.js'

const MIB = 1024 * 1024
const PAGE_BYTES = 4096
/** A page in the log. */
const FRAME_BYTES = PAGE_BYTES + 24
/** More than one statement adds to the file. */
const HEADROOM_BYTES = 16 * MIB
/** The log has room for one statement. In a small database, that may change every page. */
const [STATEMENT_BYTES, STATEMENT_SHARE] = [24 * MIB, 0.5]
/** Beside that, it gathers changes until they are written back, so that a busy page is written once. */
const [MAX_GATHERED_BYTES, GATHERED_SHARE] = [96 * MIB, 0.05]
const SHRINK_PAGES = 256
const DIALECT: Dialect = {
  SERIAL: 'integer primary key autoincrement',
  TEXT: 'text',
  CLUSTERED: 'without rowid',
}

export interface SqliteOptions {
  /** Without one, it is in memory. */
  file: string | undefined
  /** For the file and its log together. */
  maxBytes: number
  /** Resolves once they may take so much. */
  growTo(bytes: number): Promise<void>
  warn(message: string): void
}

interface Prepared {
  statement: Connection.Statement
  /** Empty if it gives no rows. */
  columns: string[]
}

/** Its calls block, so it belongs in a thread of its own. */
export class Sqlite implements Database {
  readonly maxBytes: number
  /** libsql frees a statement only when it is collected, so each is made once. */
  readonly #prepared = new Map<string, Prepared>()
  readonly #gatheredBytes: number
  readonly #logBytes: number
  readonly #inode: number | undefined
  #heldBytes = 0
  #isDamaged = false

  static async open(options: SqliteOptions): Promise<Sqlite> {
    const { file, maxBytes, growTo } = options
    if (file) {
      await growTo(Math.min(maxBytes, sqliteBytes(file) + HEADROOM_BYTES))
      // SQLite would let everybody read it, and would open one that it may not write.
      fs.closeSync(fs.openSync(file, 'a', 0o600))
    }
    const database = new Sqlite(new Connection(file ?? ':memory:'), options)
    try {
      await database.#setUp()
      return database
    } catch (error) {
      database.#isDamaged ||= isDamage(error)
      await database.close()
      throw error
    }
  }

  private constructor(
    private readonly connection: Connection.Database,
    private readonly options: SqliteOptions,
  ) {
    const { file, maxBytes } = options
    this.#gatheredBytes = Math.min(MAX_GATHERED_BYTES, GATHERED_SHARE * maxBytes)
    const statementBytes = Math.min(STATEMENT_BYTES, STATEMENT_SHARE * maxBytes)
    this.#logBytes = file ? Math.floor(this.#gatheredBytes + statementBytes) : 0
    this.maxBytes = maxBytes - this.#logBytes
    this.#inode = inodeOf(file)
  }

  get isLost(): boolean {
    return this.#isDamaged || inodeOf(this.options.file) !== this.#inode
  }

  async query<Found>(sql: string, ...parameters: Parameter[]): Promise<Found[]> {
    await yieldIfBusy()
    if (/^(?:insert|update)/.test(sql)) await this.#makeRoom()
    const found = this.#run<Found>(sql, parameters.map(bound))
    if (sql.startsWith('delete')) this.#shrink()
    return found
  }

  async insert<Found>(
    table: string,
    rows: readonly Row[],
    rest: string,
    ...parameters: Parameter[]
  ): Promise<Found[]> {
    if (!rows[0]) return []
    const columns = columnsOf(rows[0])
    const values = columns.map((_, at) => `jsonb_extract(one, '$[${at}]')`)
    // The limit keeps the subquery apart, so that a row is parsed once and not for each column.
    const source = '(select jsonb(value) as one from list(?) limit -1)'
    const sql = `insert into ${table} (${columns}) select ${values} from ${source} where true ${rest}`
    return this.query(sql, jsonOf(rows.map(Object.values)), ...parameters)
  }

  async fill(): Promise<number> {
    const usedPages = this.#pragma('page_count') - this.#pragma('freelist_count')
    return (usedPages * PAGE_BYTES) / this.maxBytes
  }

  /** A commit syncs nothing, but writing the log back does. */
  async sync(): Promise<void> {
    this.#exec('pragma wal_checkpoint(full)')
  }

  async close(): Promise<void> {
    const { connection, options } = this
    if (!connection.open) return
    // libsql closes the file only once each statement is collected. This writes the log back, removes
    // it and lets go of the lock. If that fails, the next start reads the log.
    const lettingGo = `pragma journal_mode = delete; pragma locking_mode = normal; ${VERSION_QUERY}`
    if (!this.isLost) orUndefined(() => connection.exec(lettingGo))
    this.#prepared.clear()
    connection.close()
    if (!options.file || !this.isLost) return
    const isThere = inodeOf(options.file) === this.#inode
    if (isThere) removeSqlite(options.file)
    options.warn(`${options.file} was ${isThere ? 'damaged' : 'removed'}: its records are lost`)
  }

  async #setUp(): Promise<void> {
    const { connection } = this
    // The store's lock keeps other servers away. Without temporary files, all is within the limit.
    connection.exec(`pragma page_size = ${PAGE_BYTES}; pragma locking_mode = exclusive;
      pragma auto_vacuum = incremental; pragma journal_mode = wal; pragma synchronous = normal;
      pragma temp_store = memory; pragma cache_size = -16384;
      pragma journal_size_limit = ${this.#logBytes};
      pragma wal_autocheckpoint = ${Math.floor(this.#gatheredBytes / FRAME_BYTES)}; ${VERSION_TABLE}`)
    await this.#makeRoom()
    const [found] = this.#run<{ version: number }>(VERSION_QUERY, [])
    connection.exec(`begin; ${migrationFrom(found?.version ?? 0, DIALECT)} commit`)
    this.#shrink()
  }

  async #makeRoom(): Promise<void> {
    const { maxBytes, growTo } = this.options
    if (this.#heldBytes >= maxBytes) return
    const neededBytes = this.#pragma('page_count') * PAGE_BYTES + this.#logBytes + HEADROOM_BYTES
    if (this.#heldBytes >= neededBytes) return
    const wantedBytes = Math.min(maxBytes, neededBytes + HEADROOM_BYTES)
    await growTo(wantedBytes)
    this.#heldBytes = Math.max(this.#heldBytes, wantedBytes)
    this.#limitPages()
  }

  #limitPages(): void {
    const pages = Math.floor((this.#heldBytes - this.#logBytes) / PAGE_BYTES)
    this.#exec(`pragma max_page_count = ${pages}`)
  }

  /** After the limit was lowered, the file gives back what pruning frees. */
  #shrink(): void {
    const isOver = (): boolean => this.#pragma('page_count') * PAGE_BYTES > this.maxBytes
    if (!isOver()) return
    while (isOver() && this.#pragma('freelist_count') > 0)
      this.#statement(`pragma incremental_vacuum(${SHRINK_PAGES})`).statement.all()
    this.#exec('pragma wal_checkpoint(truncate)')
    this.#limitPages()
  }

  #pragma(name: string): number {
    const sql = `select ${name} as value from pragma_${name}`
    return this.#run<{ value: number }>(sql, [])[0]?.value ?? 0
  }

  #exec(sql: string): void {
    this.#checkOpen()
    this.connection.exec(sql)
  }

  #run<Found>(sql: string, parameters: Value[]): Found[] {
    try {
      const { statement, columns } = this.#statement(sql)
      if (columns.length > 0) return rowsFrom(columns, statement.all(parameters) as Value[][])
      statement.run(parameters)
      return []
    } catch (error) {
      this.#isDamaged ||= isDamage(error)
      throw error
    }
  }

  #statement(sql: string): Prepared {
    this.#checkOpen()
    let prepared = this.#prepared.get(sql)
    if (!prepared) {
      const statement = this.connection.prepare(
        sql
          .replaceAll('among(?)', 'in (select value from list(?))')
          .replaceAll('list(?)', 'json_each(?)'),
      )
      const columns = statement.columns().map(({ name }) => name)
      prepared = { statement: columns.length > 0 ? statement.raw() : statement, columns }
      this.#prepared.set(sql, prepared)
    }
    return prepared
  }

  /** libsql panics if it is used afterwards. */
  #checkOpen(): void {
    if (!this.connection.open) throw new Error('the database is closed')
  }
}

function inodeOf(file: string | undefined): number | undefined {
  return file === undefined ? undefined : fs.statSync(file, { throwIfNoEntry: false })?.ino
}

function isDamage(error: unknown): boolean {
  return /^SQLITE_(?:CORRUPT|NOTADB)/.test(String(systemCode(error)))
}
