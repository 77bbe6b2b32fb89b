import { LRUCache } from 'lru-cache'
import { yieldIfBusy } from '../../concurrency/pacing.js'
import { inParallel } from '../../concurrency/semaphore.js'
import type { Codec } from '../../content/codec.js'
import { HASH_BYTES } from '../../content/digest.js'
import type { Frames } from '../../content/frame.js'
import { kept } from '../../content/last-use.js'
import { piecesOf } from '../../content/pieces.js'
import { undefinedIfCacheError, undefinedIfCorrupt } from '../../errors.js'
import { blobInfoOf, ChunkList, isSpliced, listAttributes } from '../../store/chunk-list.js'
import type {
  Entries,
  Entry,
  EntryInfo,
  Form,
  Listed,
  Selection,
  StatOptions,
  WriteOptions,
} from '../../store/entries.js'
import { loadEntry } from '../../store/entry-content.js'
import { type EntryKey, packKey } from '../../store/key.js'
import { infoOf } from '../../store/record.js'
import { distinct } from './limits.js'
import { LookAhead } from './look-ahead.js'
import { type ChunkSource, isChunkOf, SplicedEntry } from './spliced-entry.js'

type Infos = (EntryInfo | undefined)[]

/** Chunks looked up in one call to the store. */
const RUN_CHUNKS = 250
const LANES = { lists: 4, measured: 8, deleted: 8 }
const REMEMBERED = { listBytes: 4 * 1024 * 1024, bytesPerList: 400, chunkLengths: 20_000 }

/**
 * The store, with each list of chunks standing for its blob. That is there only while every chunk
 * is, and a use of it is a use of them all. A list that is found to have lost a chunk is removed.
 */
export class SplicedEntries implements Entries {
  readonly #source: ChunkSource
  /** Both are by `versionId`, and so are never stale. */
  readonly #lists = new LRUCache<string, ChunkList>({
    maxSize: REMEMBERED.listBytes,
    sizeCalculation: ({ bytes }) => bytes.length + REMEMBERED.bytesPerList,
  })
  readonly #zstdBytes = new LRUCache<string, number>({ max: REMEMBERED.chunkLengths })

  constructor(
    private readonly store: Entries,
    codec: Codec,
  ) {
    this.#source = { store, codec, lookAhead: new LookAhead() }
  }

  /** It holds for a small spliced blob too, since its chunks are smaller still. */
  get epoch(): number | undefined {
    return this.store.epoch
  }

  get maxEntryBytes(): number {
    return this.store.maxEntryBytes
  }

  get streamedWriteBytes(): number {
    return this.store.streamedWriteBytes
  }

  async stat(keys: readonly EntryKey[], options?: StatOptions): Promise<Infos> {
    const infos = await this.store.stat(keys, options)
    return infos.some(isSpliced)
      ? this.#asBlobs(infos, (at) => keys[at] as EntryKey, options)
      : infos
  }

  async statBlobs(namespace: string, hashes: Buffer): Promise<Infos> {
    const infos = await this.store.statBlobs(namespace, hashes)
    if (!infos.some(isSpliced)) return infos
    return this.#asBlobs(infos, (at) =>
      blobKey(namespace, hashes.toString('hex', at * HASH_BYTES, (at + 1) * HASH_BYTES)),
    )
  }

  read(key: EntryKey, form: Form): Promise<Entry | undefined> {
    const found = this.store.read(key, form)
    if (key.kind !== 'cas') return found
    return found.then((entry) =>
      entry && isSpliced(entry.info) ? this.#open(key, entry, form) : entry,
    )
  }

  /** The list of a blob that `stat` has found, unless that is stored whole or has gone since. */
  async chunksOf(key: EntryKey, info: EntryInfo): Promise<ChunkList | undefined> {
    if (!isSpliced(info)) return undefined
    const known = this.#lists.get(versionId(key, info))
    if (known) return known
    const record = await this.store.read(key, 'plain')
    return record && this.#listIn(key, record)
  }

  /** Deletes the chunks of those that are spliced, also where other blobs share them. */
  async deleteChunksOf(entries: readonly Listed[]): Promise<void> {
    for (const { key, info } of entries) {
      const chunks = distinct((await this.chunksOf(key, info))?.slice() ?? [])
      await inParallel(chunks, LANES.deleted, ({ hash }) =>
        this.store.delete(blobKey(key.namespace, hash)),
      )
    }
  }

  /** What a list that is not stored yet would stand for. Nothing has checked that its chunks are there. */
  preview(namespace: string, list: ChunkList): Entry {
    const info = { logicalBytes: list.blobBytes, writer: '', writtenMs: 0 }
    return new SplicedEntry(info, namespace, list, this.#source)
  }

  /** `write` for a list whose chunks have been verified to make the blob. */
  async writeList(key: EntryKey, list: ChunkList, options: WriteOptions): Promise<boolean> {
    const attributes = listAttributes(options.attributes, list)
    return this.store.write(key, await piecesOf(list.bytes), { ...options, attributes })
  }

  /** A spliced blob that is stored again, with other attributes, stays a list. */
  async writeFrames(key: EntryKey, frames: Frames, options: WriteOptions): Promise<boolean> {
    if (!isSpliced(options)) return this.store.writeFrames(key, frames, options)
    const [info] = await this.store.stat([key])
    const list = info && (await this.chunksOf(key, info))
    return list !== undefined && this.writeList(key, list, options)
  }

  /** It leaves the chunks alone, since listing is no use. So it has lists that have lost one too. */
  async *list(selection: Selection): AsyncGenerator<Listed[]> {
    for await (const page of this.store.list(selection))
      yield page.map((one) => (isSpliced(one.info) ? { ...one, info: blobInfoOf(one.info) } : one))
  }

  write: Entries['write'] = (key, content, options) => this.store.write(key, content, options)
  delete: Entries['delete'] = (key) => this.store.delete(key)
  purge: Entries['purge'] = (entries) => this.store.purge(entries)
  settle = () => this.store.settle()
  spareMemory = (isOn: boolean) => this.store.spareMemory(isOn)

  async #asBlobs(
    infos: Infos,
    keyAt: (at: number) => EntryKey,
    options?: StatOptions,
  ): Promise<Infos> {
    // A request may name one blob many times.
    const checks = new Map<string, Promise<EntryInfo | undefined>>()
    const check = async (key: EntryKey, info: EntryInfo): Promise<EntryInfo | undefined> => {
      const list = await this.chunksOf(key, info)
      return list && (await this.#useChunks(key, info, list, options))
        ? blobInfoOf(info)
        : undefined
    }
    const places = infos.flatMap((info, at) => (isSpliced(info) ? at : []))
    await inParallel(places, LANES.lists, async (at) => {
      const key = keyAt(at)
      const id = packKey(key)
      if (!checks.has(id)) checks.set(id, check(key, infos[at] as EntryInfo))
      infos[at] = await checks.get(id)
    })
    return infos
  }

  async #open(key: EntryKey, record: Entry, form: Form): Promise<Entry | undefined> {
    const info = blobInfoOf(record.info)
    const list = await this.#listIn(key, record)
    if (!list) return undefined
    const storedBytes: number[] | undefined = form === 'zstd' ? [] : undefined
    const measure = async (chunks: Listed[]): Promise<void> => {
      storedBytes?.push(...(await inParallel(chunks, LANES.measured, (one) => this.#measure(one))))
    }
    if (!(await this.#useChunks(key, info, list, {}, storedBytes && measure))) return undefined
    if (storedBytes?.includes(0)) return undefined
    return new SplicedEntry(info, key.namespace, list, this.#source, storedBytes)
  }

  /** It closes the record. */
  async #listIn(key: EntryKey, record: Entry): Promise<ChunkList | undefined> {
    try {
      if (!isSpliced(record.info)) return undefined
      const id = versionId(key, record.info)
      const known = this.#lists.get(id)
      if (known) return known
      const bytes = record.plain ?? (await loadEntry(record, this.#source.codec)).plain
      const list = new ChunkList(kept(bytes))
      this.#lists.set(id, list)
      return list
    } catch (error) {
      return undefinedIfCorrupt(error)
    } finally {
      record.close()
    }
  }

  /** Resolves to whether all are there. `onRun` hears of them, in their order. */
  async #useChunks(
    key: EntryKey,
    info: EntryInfo,
    list: ChunkList,
    options: StatOptions | undefined,
    onRun?: (chunks: Listed[]) => Promise<void>,
  ): Promise<boolean> {
    for (let at = 0; at < list.length; at += RUN_CHUNKS) {
      await yieldIfBusy()
      const run = list.slice(at, at + RUN_CHUNKS)
      const keys = run.map(({ hash }) => blobKey(key.namespace, hash))
      const infos = await this.store.stat(keys, options)
      if (!run.every(({ sizeBytes }, n) => isChunkOf(sizeBytes, infos[n]))) {
        // It would keep the blob from being stored again. So only a reader can ignore a failure.
        const removal = this.store.purge([{ key, info: infoOf(info) }])
        await (options?.verify ? removal : removal.catch(undefinedIfCacheError))
        return false
      }
      await onRun?.(keys.map((chunk, n) => ({ key: chunk, info: infos[n] as EntryInfo })))
    }
    return true
  }

  /** The length of a chunk's frames, or 0 if it has gone. An answer starts with their sum. */
  async #measure({ key, info }: Listed): Promise<number> {
    const known = info.zstdBytes ?? this.#zstdBytes.get(versionId(key, info))
    if (known !== undefined) return known
    const chunk = await this.store.read(key, 'zstd')
    chunk?.close()
    if (chunk) this.#zstdBytes.set(versionId(key, chunk.info), chunk.zstdBytes)
    return chunk?.zstdBytes ?? 0
  }
}

function blobKey(namespace: string, name: string): EntryKey {
  return { kind: 'cas', namespace, name }
}

function versionId(key: EntryKey, { writtenMs }: EntryInfo): string {
  return `${writtenMs} ${packKey(key)}`
}
