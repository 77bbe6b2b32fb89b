import { borrowFrom, type Pull, pulled, pullOf } from '../../concurrency/calls/pull.js'
import { Semaphore } from '../../concurrency/semaphore.js'
import type { Codec } from '../../content/codec.js'
import { type Frames, isOneFrame, SMALL_BYTES } from '../../content/frame.js'
import type { Pieces } from '../../content/pieces.js'
import { recycle } from '../../runtime/buffers.js'
import type { Entries, EntryReader, Listed, Selection, WriteOptions } from '../../store/entries.js'
import type { EntryKey } from '../../store/key.js'
import type { StoreCalls, StoreFacts } from './store-calls.js'

const FACTS_MS = 250
/** The primary has these in memory before it could ask for room. */
const WHOLE_FRAMES_AT_ONCE = 64

/**
 * The primary's store, in a further worker. Content is compressed here, and every change is made
 * there. It lasts as long as its process.
 */
export class PrimaryStore implements Entries, StoreFacts {
  maxEntryBytes = 0
  streamedWriteBytes = 0
  fault: string | undefined
  readonly #wholeFrames = new Semaphore(WHOLE_FRAMES_AT_ONCE)
  readonly stat: Entries['stat'] = (keys, options) => this.reader.stat(keys, options)
  readonly statBlobs: Entries['statBlobs'] = (name, hashes) => this.reader.statBlobs(name, hashes)
  readonly read: Entries['read'] = (key, form, whole) => this.reader.read(key, form, whole)
  readonly spareMemory = (isOn: boolean) => this.reader.spareMemory(isOn)
  readonly delete: Entries['delete'] = (key) => this.calls.delete(key)
  readonly purge: Entries['purge'] = (entries) => this.calls.purge(entries)
  readonly settle = () => this.calls.settle()

  static async open(calls: StoreCalls, reader: EntryReader, codec: Codec): Promise<PrimaryStore> {
    const store = new PrimaryStore(calls, reader, codec)
    const refresh = async () => Object.assign(store, await calls.facts())
    setInterval(() => refresh().catch(() => {}), FACTS_MS).unref()
    return refresh()
  }

  private constructor(
    private readonly calls: StoreCalls,
    private readonly reader: EntryReader,
    private readonly codec: Codec,
  ) {}

  get epoch(): number | undefined {
    return this.reader.epoch
  }

  async write(key: EntryKey, content: Pieces, options: WriteOptions): Promise<boolean> {
    // On disk the writer thread compresses these, and keeps them hot as they are.
    if (Buffer.isBuffer(content) && content.length <= SMALL_BYTES) {
      return await this.calls.write(key, content, options)
    }
    return await this.writeFrames(key, await this.codec.encode(content), options)
  }

  async writeFrames(key: EntryKey, frames: Frames, options: WriteOptions): Promise<boolean> {
    if (isOneFrame(frames)) {
      const write = () => this.calls.writeFrames(key, frames, options)
      return await this.#wholeFrames.run(write).finally(() => recycle(frames.zstd))
    }
    const { pull, end } = pullOf(frames, ({ zstd }) => recycle(zstd))
    const { onReadBack: _, ...sent } = options
    return await this.calls.writeFrames(key, pull, sent).finally(end)
  }

  async *list(selection: Selection): AsyncGenerator<Listed[]> {
    const pages = await borrowFrom<[Pull<Listed[]>], void>((use) => this.calls.list(selection, use))
    if ('result' in pages) return
    try {
      yield* pulled(...pages.loan)
    } finally {
      pages.end()
    }
  }
}
