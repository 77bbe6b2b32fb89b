import { SingleFlight } from '../../concurrency/single-flight.js'
import { BATCH_ROWS, type Database, type Parameter, type Row } from '../../database/database.js'
import { deleteOrphans, oldestMs, pruneForRoom, pruneOld } from './pruning.js'

const [HALF_FILL, HIGH_FILL] = [0.5, 0.8]
const [MINUTE_MS, HOUR_MS] = [60_000, 3_600_000]
/** One statement must fit in the room above `HIGH_FILL`, even at three bytes a letter. */
const [STATEMENT_SHARE, MAX_STATEMENT_LETTERS] = [0.04, 1024 * 1024]
/** For a row's numbers, and its entries in indexes. */
const ROW_LETTERS = 150
/** Of the time for which rows are kept. */
const REFRESH_SHARE = 0.1

/** A database that makes room as rows are added. */
export class PrunedDatabase implements Database {
  /** A row that is in use is written again only after this long, to keep it from being pruned. */
  refreshMs: number
  readonly #flights = new SingleFlight<void>()
  #prunedAtMs = -Infinity
  #sweptAtMs = -Infinity

  constructor(
    readonly inner: Database,
    private readonly retentionMs: number,
  ) {
    this.refreshMs = refreshMsFor(retentionMs)
  }

  get maxBytes(): number {
    return this.inner.maxBytes
  }

  get isLost(): boolean {
    return this.inner.isLost
  }

  query<Found>(sql: string, ...parameters: Parameter[]): Promise<Found[]> {
    return this.inner.query(sql, ...parameters)
  }

  /** It takes any number of rows, in as many statements as they need. */
  async insert<Found>(
    table: string,
    rows: readonly Row[],
    rest: string,
    ...parameters: Parameter[]
  ): Promise<Found[]> {
    const found: Found[] = []
    for (const some of this.#statementsOf(rows)) {
      await this.makeRoom()
      found.push(...(await this.inner.insert<Found>(table, some, rest, ...parameters)))
    }
    return found
  }

  fill(): Promise<number> {
    return this.inner.fill()
  }

  sync(): Promise<void> {
    return this.inner.sync()
  }

  close(): Promise<void> {
    return this.inner.close()
  }

  /** Call it often: it knows when it is due. */
  async pruneOld(): Promise<void> {
    const nowMs = performance.now()
    if (nowMs - this.#prunedAtMs < Math.min(MINUTE_MS, this.retentionMs)) return
    await pruneOld(this.inner, Date.now() - this.retentionMs)
    await this.makeRoom()
    this.#prunedAtMs = nowMs
    if (nowMs - this.#sweptAtMs < Math.min(HOUR_MS, this.retentionMs)) return
    await deleteOrphans(this.inner)
    this.#sweptAtMs = nowMs
  }

  makeRoom(): Promise<void> {
    return this.#flights.run('', async () => {
      const fill = await this.fill()
      if (fill < HALF_FILL) return
      if (fill >= HIGH_FILL) await pruneForRoom(this.inner)
      const keptMs = Date.now() - ((await oldestMs(this.inner)) ?? 0)
      this.refreshMs = refreshMsFor(Math.min(this.retentionMs, keptMs))
    })
  }

  *#statementsOf(rows: readonly Row[]): Generator<Row[]> {
    const maxLetters = Math.min(MAX_STATEMENT_LETTERS, STATEMENT_SHARE * this.maxBytes)
    let [some, letters] = [[] as Row[], 0]
    for (const row of rows) {
      letters += ROW_LETTERS
      for (const value of Object.values(row))
        letters += typeof value === 'string' ? value.length : 0
      if (some.push(row) < BATCH_ROWS && letters < maxLetters) continue
      yield some
      ;[some, letters] = [[], 0]
    }
    if (some.length > 0) yield some
  }
}

function refreshMsFor(keptMs: number): number {
  return Math.floor(Math.min(HOUR_MS, Math.max(0, REFRESH_SHARE * keptMs)))
}
