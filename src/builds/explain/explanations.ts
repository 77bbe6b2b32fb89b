/** Decides when a build is explained: once it has gone quiet, or when somebody asks. */
import { LRUCache } from 'lru-cache'
import { Semaphore } from '../../concurrency/semaphore.js'
import { SingleFlight } from '../../concurrency/single-flight.js'
import type { Database } from '../../database/database.js'
import { explainBuild } from './explain-build.js'

const [QUIET_AFTER_END_MS, QUIET_MS] = [1000, 30_000]
/** Another replica explains its own builds, unless it has died. */
const LOOK_BACK_MS = 60 * 60 * 1000
/** A page that follows a large build takes at most this share of the thread. */
const RUNNING_SHARE = 0.2

export class Explanations {
  readonly #flights = new SingleFlight<void>()
  /** Two, so that a small build does not wait for a large one. */
  readonly #slots = new Semaphore(2)
  readonly #restUntilMs = new LRUCache<number, number>({ max: 100 })

  explain(database: Database, serial: number, isRunning = false): Promise<void> | undefined {
    if (isRunning && Date.now() < (this.#restUntilMs.get(serial) ?? 0)) return undefined
    return this.#flights.run(String(serial), () =>
      this.#slots.run(async () => {
        const startMs = Date.now()
        await explainBuild(database, serial)
        this.#restUntilMs.set(serial, startMs + (Date.now() - startMs) / RUNNING_SHARE)
      }),
    )
  }

  async explainQuiet(database: Database): Promise<void> {
    const nowMs = Date.now()
    const due = await database.query<{ serial: number }>(
      `select serial from builds where last_ms > ? and revision > explained_revision
        and (last_ms < ? or ended_ms is not null and last_ms < ?) order by last_ms limit 20`,
      ...[nowMs - LOOK_BACK_MS, nowMs - QUIET_MS, nowMs - QUIET_AFTER_END_MS],
    )
    for (const { serial } of due) await this.explain(database, serial)
  }
}
