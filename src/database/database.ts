export type Value = string | number | null
export type Parameter = Value | readonly string[]
export type Row = Readonly<Record<string, Value>>

/**
 * SQLite or PostgreSQL, for SQL that both understand. Each statement is a transaction of its own.
 * Columns are in snake_case, and the fields of rows in camelCase.
 */
export interface Database {
  /** What its rows may take. */
  readonly maxBytes: number
  /** Its file or its tables have gone, or are damaged. Only opening it again helps. */
  readonly isLost: boolean
  /**
   * `?` is a parameter. For a list of texts, `list(?)` is a table with the column `value`, and
   * `column among(?)` finds rows through that column's index.
   */
  query<Found = never>(sql: string, ...parameters: Parameter[]): Promise<Found[]>
  /** `rows` all have the same fields. `rest` is SQL such as `on conflict … returning …`. */
  insert<Found = never>(
    table: string,
    rows: readonly Row[],
    rest: string,
    ...parameters: Parameter[]
  ): Promise<Found[]>
  /** The share of `maxBytes` that its rows take. Deleting rows lowers it. */
  fill(): Promise<number>
  /** Makes all changes so far outlast a power loss. */
  sync(): Promise<void>
  close(): Promise<void>
}

/** The most rows for one statement. It bounds SQLite's log, and how long a query waits. */
export const BATCH_ROWS = 500

export function* batchesOf<Item>(items: readonly Item[], size = BATCH_ROWS): Generator<Item[]> {
  for (let at = 0; at < items.length; at += size) yield items.slice(at, at + size)
}

/** Each key once. Replicas that lock rows in one order cannot wait for each other for ever. */
export function inKeyOrder<Item>(items: Iterable<Item>, keyOf: (item: Item) => string): Item[] {
  const byKey = new Map(Array.from(items, (item) => [keyOf(item), item]))
  return [...byKey.keys()].sort().map((key) => byKey.get(key) as Item)
}
