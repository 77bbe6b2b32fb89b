/** Decides when a build is explained: once it has gone quiet, or when somebody asks. */
import { LRUCache } from 'lru-cache'
import { Semaphore } from '../../concurrency/semaphore.js'
import { SingleFlight } from '../../concurrency/single-flight.js'
import type { Database } from '../../database/database.js'
import { explainBuild } from './explain-build.js'

const [QUIET_AFTER_END_MS, QUIET_MS] = [1000, 30_000]
/** An older build is explained when somebody asks. */
const LOOK_BACK_MS = 60 * 60 * 1000
/** A page that follows a large build takes at most this share of the thread. */
const RUNNING_SHARE = 0.2
const UNTRIED = 'revision > explained_revision and revision > tried_revision'

export class Explanations {
  readonly #flights = new SingleFlight<void>()
  /** Two, so that a small build does not wait for a large one. */
  readonly #slots = new Semaphore(2)
  readonly #restUntilMs = new LRUCache<number, number>({ max: 100 })

  constructor(private readonly database: Database) {}

  explain(serial: number, isRunning = false): Promise<void> | undefined {
    if (isRunning && Date.now() < (this.#restUntilMs.get(serial) ?? 0)) return undefined
    return this.#flights.run(String(serial), () =>
      this.#slots.run(async () => {
        const startMs = Date.now()
        await explainBuild(this.database, serial)
        this.#restUntilMs.set(serial, startMs + (Date.now() - startMs) / RUNNING_SHARE)
      }),
    )
  }

  /** The builds that have gone quiet. */
  async due(): Promise<number[]> {
    const nowMs = Date.now()
    const due = await this.database.query<{ serial: number }>(
      `select serial from builds where last_ms > ? and ${UNTRIED} and log_due_ms < ?
        and (last_ms < ? or ended_ms is not null and last_ms < ?) order by last_ms limit 100`,
      ...[nowMs - LOOK_BACK_MS, nowMs, nowMs - QUIET_MS, nowMs - QUIET_AFTER_END_MS],
    )
    return due.map(({ serial }) => serial)
  }

  /** Only one replica tries, and only once, so that a build on which it fails holds up no other. */
  async explainOnce(serial: number): Promise<void> {
    const sql = `update builds set tried_revision = revision where serial = ? and ${UNTRIED} returning serial`
    if ((await this.database.query(sql, serial)).length > 0) await this.explain(serial)
  }
}
