import fs from 'node:fs'
import type { PeopleCalls } from '../../auth/people/records.js'
import type { RecordCalls } from '../../builds/build-service.js'
import type { StoredResult } from '../../builds/records/verdicts.js'
import type { RemovalCalls } from '../../cache/removals/removal.js'
import { Thread } from '../../concurrency/calls/thread.js'
import { CacheError } from '../../errors.js'
import { backoffMs } from '../../net/retry.js'
import type { SpaceHold } from '../../store/folder-space.js'
import type { EntryKey } from '../../store/key.js'
import type { Store } from '../../store/store.js'
import type { Telemetry } from '../../telemetry/telemetry.js'
import type { DatabaseThreadCalls } from './database-thread.js'
import { causeOf, Health } from './health.js'
import type { DatabasePlace } from './place.js'

/**
 * libsql aborts the whole process if its thread is terminated during a call. So the thread always
 * ends itself, also when its heap passes this, and V8's own limit is far enough above not to be met.
 */
const HEAP_BYTES = 384 * 1024 * 1024
const V8_HEAP_MIB = 512
const [FIRST_PAUSE_MS, MAX_PAUSE_MS] = [500, 30_000]
/** A thread that has lived this long is restarted after the first pause again. */
const STEADY_MS = 60_000

export interface HostParts {
  /** Or the reason why there is no database. */
  place: DatabasePlace | string
  retentionMs: number
  hasPeople?: boolean
  store: Store
  removals: RemovalCalls
  heapBytes?: number
}

/** Keeps the database's thread running. SQLite's starts once there is a file, a report or a question. */
export class DatabaseHost {
  readonly builds = forwarding<RecordCalls>((method, args) => this.#callBuilds(method, args))
  readonly people = forwarding<PeopleCalls>(async (method, args) =>
    this.#calls.people(method, ...args),
  )
  readonly #health: Health
  #thread: Thread<DatabaseThreadCalls> | undefined
  #hold: SpaceHold | undefined
  #deaths = 0
  #restart: NodeJS.Timeout | undefined
  #isClosed = false

  constructor(
    private readonly parts: HostParts,
    private readonly telemetry: Telemetry,
  ) {
    const { place } = parts
    this.#health = new Health(telemetry.log)
    const isUp = (): number => Number(this.#health.isUp)
    telemetry.metrics.gauge('database_up', '0 while the database fails, and otherwise 1', isUp)
    if (typeof place === 'string') return
    if ('url' in place || (place.file && fs.existsSync(place.file))) this.#start(place)
  }

  async close(): Promise<void> {
    this.#isClosed = true
    clearTimeout(this.#restart)
    await this.#thread?.calls.end().catch(() => {}) // It fails once the thread has ended.
    this.#hold?.release()
  }

  get #calls(): DatabaseThreadCalls {
    const { place } = this.parts
    if (this.#isClosed || typeof place === 'string')
      throw new CacheError('unavailable', 'the database is closed')
    return (this.#thread ?? this.#start(place)).calls
  }

  async #callBuilds(method: keyof RecordCalls, args: unknown[]): Promise<unknown> {
    const answer = this.#calls.builds(method, ...args)
    if (method.startsWith('add')) {
      answer.then(
        (fate) => fate === 'recorded' && this.#health.reported(),
        (error) => this.#isClosed || this.#health.reported(causeOf(error)),
      )
    }
    return answer
  }

  #start(place: DatabasePlace): Thread<DatabaseThreadCalls> {
    const { retentionMs, store, removals, hasPeople = false, heapBytes = HEAP_BYTES } = this.parts
    const startMs = performance.now()
    const thread = new Thread<DatabaseThreadCalls>(
      new URL('./database-thread.js', import.meta.url),
      {
        job: 'the database',
        resourceLimits: { maxOldGenerationSizeMb: V8_HEAP_MIB, maxYoungGenerationSizeMb: 16 },
      },
    )
    const keyOf = ({ namespace, action }: StoredResult): EntryKey => ({
      kind: 'ac',
      namespace,
      name: action,
    })
    const wasRemoved = (one: StoredResult): Promise<boolean> =>
      removals.isRemoved({ key: keyOf(one), writer: one.writer, firstMs: one.storedMs })
    thread.calls
      .run(
        { place, retentionMs, hasPeople, heapBytes },
        async (bytes) => {
          // A folder with a fault may no longer be ours.
          if (store.status.fault) throw new Error(store.status.fault)
          this.#hold ??= store.folderSpace?.hold()
          await this.#hold?.growTo(bytes)
        },
        (results) => Promise.all(results.map(wasRemoved)),
        async (results) => (await store.entries.stat(results.map(keyOf))).map(Boolean),
        async (message) => this.telemetry.log.warn(message),
        async (failure) => {
          if (!this.#isClosed) this.#health.checked(failure)
        },
      )
      .catch((error) => {
        if (this.#isClosed) return
        this.#health.checked(causeOf(error))
        if (performance.now() - startMs > STEADY_MS) this.#deaths = 0
        const pauseMs = backoffMs(FIRST_PAUSE_MS, this.#deaths++, MAX_PAUSE_MS)
        this.#restart = setTimeout(() => this.#start(place), pauseMs)
      })
    this.#thread = thread
    return thread
  }
}

function forwarding<Calls extends object>(
  call: (method: keyof Calls, args: unknown[]) => Promise<unknown>,
): Calls {
  return new Proxy({} as Calls, {
    // With a `then`, it would pass for a promise.
    get: (_, method) =>
      method === 'then' ? undefined : (...args: unknown[]) => call(method as keyof Calls, args),
  })
}
