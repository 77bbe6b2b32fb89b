import { pacedRuns } from '../concurrency/pacing.js'
import { discard } from '../content/pieces.js'
import type { Upload } from '../content/upload.js'
import { CacheError } from '../errors.js'
import type { EntryKey, Kind } from '../store/key.js'
import type { EntryInfo } from '../store/store.js'
import { BATCH_KEYS } from './blobs.js'
import { type Caller, keyFor } from './caller.js'
import { type CacheContext, counted, writeOptions } from './context.js'
import { type Download, formFor, type Wanted } from './download.js'
import { findFirst, statFirst } from './fallbacks.js'
import { asSent } from '../upstream/marks.js'
import { type UpstreamTier, writeThrough } from '../upstream/rules/entries.js'

/** Opaque values of one kind. Their keys hash a task's inputs, so content cannot be verified. */
export class Values {
  readonly #here: UpstreamTier['here']

  constructor(
    private readonly context: CacheContext,
    private readonly upstream: UpstreamTier | undefined,
    private readonly kind: Kind,
    private readonly winner: 'first' | 'last',
  ) {
    this.#here = upstream?.here ?? context.store
  }

  async get(caller: Caller, name: string, wanted: Wanted): Promise<Download | undefined> {
    const read = async (key: EntryKey): Promise<Download | undefined> => {
      const entry = await this.#here.read(key, formFor(wanted))
      return entry && this.context.transfers.send(caller.work, entry, wanted)
    }
    const download = await this.context.transfers.lookUp(
      caller.work,
      () => findFirst(caller, this.kind, name, read),
      () => this.upstream?.download(caller, this.kind, name, wanted, read),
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
      const here = await statFirst(this.#here, caller, this.kind, run)
      infos.push(...((await this.upstream?.statAbsent(caller, this.kind, run, here)) ?? here))
    }
    return infos
  }

  /** Where the first write wins, a later one is a `conflict`. */
  put(caller: Caller, name: string, upload: Upload, attributes?: string): Promise<void> {
    const { store, transfers, blobLimit } = this.context
    const key = keyFor(caller, this.kind, name)
    const options = { ...writeOptions(caller, upload), ifAbsent: this.winner === 'first' }
    return transfers.receive(caller.work, upload, blobLimit(caller.namespace), async (content) => {
      let isStored = false
      if (options.ifAbsent && (await this.#here.stat([key]))[0]) {
        // A client that is still sending may take an early answer for a broken connection.
        await discard(content)
        await store.settle?.()
      } else {
        await writeThrough(this.upstream, caller, key, async (isSent) => {
          const own = isSent ? asSent(attributes) : attributes
          isStored = await store.write(key, content, { ...options, attributes: own })
          return isStored
        })
      }
      if (!isStored) throw new CacheError('conflict', 'this entry exists, and is never overwritten')
    })
  }

  delete(caller: Caller, name: string): Promise<boolean> {
    return this.context.store.delete(keyFor(caller, this.kind, name))
  }
}
