import { pacedRuns } from '../concurrency/pacing.js'
import { discard, type Pieces } from '../content/pieces.js'
import type { Upload } from '../content/upload.js'
import { CacheError } from '../errors.js'
import type { EntryInfo } from '../store/entries.js'
import type { EntryKey, Kind } from '../store/key.js'
import { BATCH_KEYS } from './blobs.js'
import { type Caller, keyFor } from './caller.js'
import { type CacheContext, counted, writeOptions } from './context.js'
import { type Download, formFor, type Wanted } from './download.js'
import { findFirst, statFirst } from './fallbacks.js'
import { type Attributes, firstWrittenMs } from './provenance.js'
import { deleteEntry, unlessRemoved } from './removals/removing.js'

export type Values = Pick<StoredValues, keyof StoredValues>

/** Opaque values of one kind. Their keys hash a task's inputs, so content cannot be verified. */
export class StoredValues {
  constructor(
    private readonly context: CacheContext,
    private readonly kind: Kind,
    private readonly winner: 'first' | 'last',
  ) {}

  async get(caller: Caller, name: string, wanted: Wanted): Promise<Download | undefined> {
    const read = async (key: EntryKey): Promise<Download | undefined> => {
      const entry = await this.context.store.read(key, formFor(wanted))
      return entry && this.context.transfers.send(caller.work, entry, wanted)
    }
    const download = await this.context.transfers.lookUp(caller.work, () =>
      findFirst(caller, this.kind, name, read),
    )
    return counted(this.context, caller, this.kind, download)
  }

  async head(caller: Caller, name: string): Promise<EntryInfo | undefined> {
    const [info] = await this.describe(caller, [name])
    return counted(this.context, caller, this.kind, info)
  }

  /** Like `head` for many values, without counting hits and misses. */
  async describe(caller: Caller, names: readonly string[]): Promise<(EntryInfo | undefined)[]> {
    const infos: (EntryInfo | undefined)[] = []
    for await (const run of pacedRuns(names, BATCH_KEYS)) {
      infos.push(...(await statFirst(this.context.store, caller, this.kind, run)))
    }
    return infos
  }

  /** A write that does not win is a `conflict`. */
  put(caller: Caller, name: string, upload: Upload, attributes?: Attributes): Promise<void> {
    const { store, transfers, blobLimit } = this.context
    const key = keyFor(caller, this.kind, name)
    const options = {
      ...writeOptions(caller, upload, attributes),
      ifAbsent: this.winner === 'first',
    }
    const keep = async (content: Pieces): Promise<void> => {
      if (await this.#loses(caller, key)) {
        // A client that is still sending may take an early answer for a broken connection.
        await discard(content)
        await store.settle()
        throw this.#conflict()
      }
      const isLate = caller.firstWrittenMs !== undefined && !Buffer.isBuffer(content)
      const checked = isLate ? this.#whileItWins(caller, key, content) : content
      if (!(await store.write(key, checked, options))) throw this.#conflict()
    }
    return unlessRemoved(this.context, caller, key, () =>
      transfers.receive(caller.work, upload, blobLimit(caller.namespace), keep),
    )
  }

  delete(caller: Caller, name: string): Promise<boolean> {
    return deleteEntry(this.context, keyFor(caller, this.kind, name))
  }

  /** Where the last write wins, that is the one that was made last, and not the last to arrive. */
  async #loses(caller: Caller, key: EntryKey): Promise<boolean> {
    const madeMs = this.winner === 'first' ? -Infinity : caller.firstWrittenMs
    if (madeMs === undefined) return false
    const [stored] = await this.context.store.stat([key])
    return stored !== undefined && firstWrittenMs(stored) > madeMs
  }

  /** A newer value may be stored during a long upload. */
  async *#whileItWins(
    caller: Caller,
    key: EntryKey,
    pieces: AsyncIterable<Buffer>,
  ): AsyncGenerator<Buffer> {
    yield* pieces
    if (await this.#loses(caller, key)) throw this.#conflict()
  }

  #conflict(): CacheError {
    const isFirst = this.winner === 'first'
    return new CacheError(
      'conflict',
      isFirst ? 'this entry exists, and is never overwritten' : 'a newer value is stored',
    )
  }
}
