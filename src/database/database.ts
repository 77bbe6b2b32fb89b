export type Value = string | number | null
export type Parameter = Value | readonly string[]
export type Row = Readonly<Record<string, Value>>

/**
 * SQLite or PostgreSQL, for SQL that both understand. Each statement is a transaction of its own.
 * Columns are in snake_case, and the fields of rows in camelCase.
 */
export interface Database {
  /** `?` is a parameter, and `list(?)` makes a list of texts a table with the column `value`. */
  query<Found = never>(sql: string, ...parameters: Parameter[]): Promise<Found[]>
  /** `rows` all have the same fields. `rest` is SQL such as `on conflict … returning …`. */
  insert<Found = never>(table: string, rows: readonly Row[], rest: string): Promise<Found[]>
  /** The share of its limit that its rows take. Deleting rows lowers it. */
  fill(): Promise<number>
  close(): Promise<void>
}

/** The most rows for one statement. It bounds SQLite's log, and how long a query waits. */
export const BATCH_ROWS = 500

export function* batchesOf<Item>(items: readonly Item[]): Generator<Item[]> {
  for (let at = 0; at < items.length; at += BATCH_ROWS) yield items.slice(at, at + BATCH_ROWS)
}
