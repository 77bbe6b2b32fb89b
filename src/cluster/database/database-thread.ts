// The thread that has the database, and all that works on it.
import { setTimeout } from 'node:timers/promises'
import { getHeapStatistics } from 'node:v8'
import { PeopleRecords } from '../../auth/people/records.js'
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
    settings: { place: DatabasePlace; retentionMs: number; hasPeople: boolean; heapBytes: number },
    growTo: (bytes: number) => Promise<void>,
    wereRemoved: CacheQuestions['wereRemoved'],
    arePresent: CacheQuestions['arePresent'],
    warn: (message: string) => Promise<void>,
    tidied: (failure: string | undefined) => Promise<void>,
  ): Promise<void>
  builds(method: keyof BuildRecords, ...args: unknown[]): Promise<unknown>
  people(method: keyof PeopleRecords, ...args: unknown[]): Promise<unknown>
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
  const openers = new Set<Opener>()
  let records: BuildRecords
  let people: PeopleRecords
  let isClosed = false
  return {
    async run(
      { place, retentionMs, hasPeople, heapBytes },
      growTo,
      wereRemoved,
      arePresent,
      warn,
      tidied,
    ) {
      setInterval(() => {
        if (getHeapStatistics().used_heap_size > heapBytes)
          throw new Error(`its heap has passed ${heapBytes} bytes`)
      }, HEAP_CHECK_MS)
      const newOpener = (): Opener => new Opener(() => open(place, { growTo, warn }))
      const opener = newOpener()
      // PostgreSQL's connections may all be busy with builds, and a revocation cannot wait for them.
      const peopleOpener = hasPeople && 'url' in place ? newOpener() : opener
      openers.add(opener).add(peopleOpener)
      people = new PeopleRecords(peopleOpener)
      const tidy = async (): Promise<void> => {
        if (hasPeople) await people.tidy()
        await records.tidy()
      }
      records = new BuildRecords(opener, { wereRemoved, arePresent }, retentionMs)
      while (!isClosed) {
        await tidied(await tidy().then(() => undefined, causeOf))
        await setTimeout(TIDY_MS)
      }
    },
    builds: (method, ...args) => Reflect.apply(records[method], records, args),
    people: (method, ...args) => Reflect.apply(people[method], people, args),
    async end() {
      isClosed = true
      await within(CLOSE_MS, Promise.all([...openers].map((one) => one.close())), () => {}).catch(
        () => {},
      )
      return process.exit()
    },
  }
}

serveInThread(threadCalls())
