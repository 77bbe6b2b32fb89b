// The thread that has the database, and all that works on it.
import { setTimeout } from 'node:timers/promises'
import { getHeapStatistics } from 'node:v8'
import { BuildRecords } from '../../builds/records/records.js'
import type { CacheQuestions } from '../../builds/records/verdicts.js'
import { serveInThread } from '../../concurrency/calls/thread.js'
import { within } from '../../concurrency/patience.js'
import type { Database } from '../../database/database.js'
import { Opener } from '../../database/opener.js'
import type { SqliteOptions } from '../../database/sqlite.js'
import { causeOf } from './health.js'
import type { DatabasePlace } from './place.js'

const [TIDY_MS, HEAP_CHECK_MS, CLOSE_MS] = [1000, 50, 2000]

export interface DatabaseThreadCalls {
  /** The first call, which lasts until `end`, as its functions do. */
  run(
    settings: { place: DatabasePlace; retentionMs: number; heapBytes: number },
    growTo: (bytes: number) => Promise<void>,
    wereRemoved: CacheQuestions['wereRemoved'],
    arePresent: CacheQuestions['arePresent'],
    warn: (message: string) => Promise<void>,
    tidied: (failure: string | undefined) => Promise<void>,
  ): Promise<void>
  builds(method: keyof BuildRecords, ...args: unknown[]): Promise<unknown>
  /** Closes the database and ends the thread, so it never answers. */
  end(): Promise<never>
}

async function open(
  place: DatabasePlace,
  host: Pick<SqliteOptions, 'growTo' | 'warn'>,
): Promise<Database> {
  if ('url' in place) {
    return (await import('../../database/postgres.js')).Postgres.open(place.url, place.maxBytes)
  }
  return (await import('../../database/sqlite.js')).Sqlite.open({ ...place, ...host })
}

function threadCalls(): DatabaseThreadCalls {
  let opener: Opener
  let records: BuildRecords
  let isClosed = false
  return {
    async run({ place, retentionMs, heapBytes }, growTo, wereRemoved, arePresent, warn, tidied) {
      setInterval(() => {
        if (getHeapStatistics().used_heap_size > heapBytes)
          throw new Error(`its heap has passed ${heapBytes} bytes`)
      }, HEAP_CHECK_MS)
      opener = new Opener(() => open(place, { growTo, warn }))
      records = new BuildRecords(opener, { wereRemoved, arePresent }, retentionMs)
      while (!isClosed) {
        await tidied(await records.tidy().then(() => undefined, causeOf))
        await setTimeout(TIDY_MS)
      }
    },
    builds: (method, ...args) => Reflect.apply(records[method], records, args),
    async end() {
      isClosed = true
      await within(CLOSE_MS, opener.close(), () => {}).catch(() => {})
      return process.exit()
    },
  }
}

serveInThread(threadCalls())
