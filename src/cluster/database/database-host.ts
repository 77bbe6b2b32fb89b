import fs from 'node:fs'
import type { RecordCalls } from '../../builds/build-service.js'
import type { StoredResult } from '../../builds/records/verdicts.js'
import type { RemovalCalls } from '../../cache/removals/removal.js'
import { Thread } from '../../concurrency/calls/thread.js'
import { within } from '../../concurrency/patience.js'
import { CacheError } from '../../errors.js'
import { backoffMs } from '../../net/retry.js'
import type { SpaceHold } from '../../store/folder-space.js'
import type { EntryKey } from '../../store/key.js'
import type { Store } from '../../store/store.js'
import type { Telemetry } from '../../telemetry/telemetry.js'
import type { DatabaseThreadCalls } from './database-thread.js'
import type { DatabasePlace } from './place.js'

const HEAP_MIB = 384
const [FIRST_PAUSE_MS, MAX_PAUSE_MS] = [500, 30_000]
const CLOSE_MS = 2000

export interface HostParts {
  place: DatabasePlace
  retentionMs: number
  store: Store
  removals: RemovalCalls
}

/** Keeps the database's thread running. A server that never hears of a build never starts it. */
export class DatabaseHost {
  readonly builds = new Proxy({} as RecordCalls, {
    // With a `then`, it would pass for a promise.
    get: (_, method: keyof RecordCalls | 'then') =>
      method === 'then'
        ? undefined
        : async (...args: unknown[]) => this.#running().calls.builds(method, ...args),
  })
  #thread: Thread<DatabaseThreadCalls> | undefined
  #hold: SpaceHold | undefined
  #failure: string | undefined
  #deaths = 0
  #startAtMs = 0

  constructor(
    private readonly parts: HostParts,
    private readonly telemetry: Telemetry,
  ) {
    const { place } = parts
    const isUp = (): number => Number(this.#failure === undefined)
    telemetry.metrics.gauge('database_up', 'Whether the database works', isUp)
    if ('url' in place || fs.existsSync(place.file)) this.#running()
  }

  async close(): Promise<void> {
    this.#startAtMs = Infinity
    const thread = this.#thread
    if (thread) await within(CLOSE_MS, thread.calls.close(), () => {}).catch(() => {})
    await thread?.close()
    this.#hold?.release()
  }

  #running(): Thread<DatabaseThreadCalls> {
    if (this.#thread?.isOpen) return this.#thread
    if (performance.now() < this.#startAtMs)
      throw new CacheError('unavailable', 'the database has failed')
    const { place, retentionMs, store, removals } = this.parts
    const thread = new Thread<DatabaseThreadCalls>(
      new URL('./database-thread.js', import.meta.url),
      {
        job: 'the database',
        resourceLimits: { maxOldGenerationSizeMb: HEAP_MIB, maxYoungGenerationSizeMb: 16 },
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
        { place, retentionMs },
        async (bytes) => {
          this.#hold ??= store.folderSpace?.hold()
          await this.#hold?.growTo(bytes)
        },
        (results) => Promise.all(results.map(wasRemoved)),
        async (results) => (await store.entries.stat(results.map(keyOf))).map(Boolean),
        async (failure) => this.#note(failure),
      )
      .catch((error: Error) => {
        if (this.#startAtMs === Infinity) return
        this.#startAtMs =
          performance.now() + backoffMs(FIRST_PAUSE_MS, this.#deaths++, MAX_PAUSE_MS)
        this.#note(String(error.cause ?? error))
      })
    this.#thread = thread
    return thread
  }

  #note(failure: string | undefined): void {
    const { log } = this.telemetry
    if (failure && !this.#failure)
      log.error({ cause: failure }, 'the database has failed: builds are not recorded')
    if (!failure && this.#failure) log.info('the database works again')
    this.#failure = failure
  }
}
