import { setImmediate } from 'node:timers/promises'
import type { Codec } from '../content/codec.js'
import { eachFrame, type Frame } from '../content/frame.js'
import { unshared } from '../content/frame-buffers.js'
import type { Pieces } from '../content/pieces.js'
import { CacheError } from '../errors.js'
import type { EvictionPolicy, EvictionReason } from '../eviction/policy.js'
import { type EntryKey, type PackedKey, packKey, unpackKey } from './key.js'
import {
  checkOpenEnded,
  type Entry,
  type EntryInfo,
  entryOf,
  isSameWrite,
  isSelected,
  type Listed,
  type Notebook,
  notebookBytesFor,
  type Page,
  type Selection,
  type Store,
  type StoreEvents,
  type Usage,
  type WriteOptions,
} from './store.js'

interface Held {
  info: EntryInfo
  frames: Frame[]
  zstdBytes: number
  lastUsedMs: number
}

/** Roughly what the objects around an entry's bytes cost. */
const OVERHEAD_BYTES = 512
const PAGE_ENTRIES = 512
const EVICTED_PER_TURN = 2000

function memoryNotebook(maxBytes: number): Notebook {
  let page: Page | undefined
  return {
    isShared: false,
    maxBytes,
    read: async () => page,
    async write(bytes) {
      page = { bytes, revision: String(Number(page?.revision ?? 0) + 1) }
      return page.revision
    },
  }
}

/** Keeps compressed entries in this process. Eviction does no I/O, so it needs no thread. */
export class MemoryStore implements Store {
  readonly maxEntryBytes: number
  readonly notebook: Notebook
  /** Least recently used first. */
  readonly #entries = new Map<PackedKey, Held>()
  readonly #timer: NodeJS.Timeout
  #storedBytes = 0
  #logicalBytes = 0
  #arrivingBytes = 0

  constructor(
    private readonly policy: EvictionPolicy,
    private readonly codec: Codec,
    private readonly events: StoreEvents,
  ) {
    this.maxEntryBytes = Math.floor(policy.maxBytes * policy.lowWatermark)
    this.notebook = memoryNotebook(notebookBytesFor(policy.maxBytes))
    this.#timer = setInterval(() => this.#expire(), policy.intervalMs).unref()
  }

  async stat(keys: readonly EntryKey[]): Promise<(EntryInfo | undefined)[]> {
    return keys.map((key) => this.#use(packKey(key))?.info)
  }

  async read(key: EntryKey): Promise<Entry | undefined> {
    const held = this.#use(packKey(key))
    if (!held) return undefined
    const { info, frames, zstdBytes } = held
    if (frames.length === 1) return entryOf(info, frames[0] as Frame)
    async function* framesFrom(fromByte: number): AsyncGenerator<Frame> {
      yield* frames.filter((frame) => frame.offset + frame.logicalBytes > fromByte)
    }
    return { info, zstdBytes, frames: framesFrom, close: () => {} }
  }

  async write(key: EntryKey, content: Pieces, options: WriteOptions): Promise<boolean> {
    const kept: Frame[] = []
    let zstdBytes = 0
    let logicalBytes = 0
    try {
      for await (const frame of eachFrame(await this.codec.encode(content))) {
        kept.push({ ...frame, zstd: unshared(frame.zstd) })
        zstdBytes += frame.zstd.length
        logicalBytes += frame.logicalBytes
        this.#arrivingBytes += frame.zstd.length
        this.#makeRoomForArrivals(options.isOpenEnded ? zstdBytes : 0)
      }
    } finally {
      this.#arrivingBytes -= zstdBytes
    }

    const packed = packKey(key)
    if (options.ifAbsent && this.#use(packed)) return false
    this.#remove(packed)
    const nowMs = Date.now()
    const info = {
      logicalBytes,
      writer: options.writer,
      attributes: options.attributes,
      writtenMs: nowMs,
    }
    const incomingBytes = zstdBytes + OVERHEAD_BYTES
    if (this.#storedBytes + incomingBytes > this.policy.maxBytes * this.policy.highWatermark) {
      this.#evictToLowMark(incomingBytes)
    }
    this.#entries.set(packed, { info, frames: kept, zstdBytes, lastUsedMs: nowMs })
    this.#storedBytes += incomingBytes
    this.#logicalBytes += logicalBytes
    return true
  }

  async delete(key: EntryKey): Promise<boolean> {
    return this.#remove(packKey(key))
  }

  async *list(selection: Selection): AsyncGenerator<Listed[]> {
    // A copy, since each use moves an entry to the end of the map.
    const all = [...this.#entries.keys()]
    for (let at = 0; at < all.length; at += PAGE_ENTRIES) {
      const listed = all.slice(at, at + PAGE_ENTRIES).flatMap((key) => {
        const held = this.#entries.get(key)
        return held ? { key: unpackKey(key), info: held.info } : []
      })
      yield listed.filter(({ key }) => isSelected(key, selection))
      await setImmediate()
    }
  }

  async purge(entries: readonly Listed[]): Promise<number> {
    const purged = entries.filter(({ key, info }) => {
      const packed = packKey(key)
      return isSameWrite(this.#entries.get(packed)?.info, info) && this.#remove(packed)
    })
    return purged.length
  }

  usage(): Usage {
    return {
      entries: this.#entries.size,
      storedBytes: this.#storedBytes,
      logicalBytes: this.#logicalBytes,
      maxBytes: this.policy.maxBytes,
    }
  }

  async close(): Promise<void> {
    clearInterval(this.#timer)
  }

  #use(key: PackedKey): Held | undefined {
    const held = this.#entries.get(key)
    if (held) {
      held.lastUsedMs = Date.now()
      this.#entries.delete(key)
      this.#entries.set(key, held)
    }
    return held
  }

  #remove(key: PackedKey): boolean {
    const held = this.#entries.get(key)
    if (!held) return false
    this.#storedBytes -= held.zstdBytes + OVERHEAD_BYTES
    this.#logicalBytes -= held.info.logicalBytes
    return this.#entries.delete(key)
  }

  #makeRoomForArrivals(openEndedBytes: number): void {
    if (this.#storedBytes + this.#arrivingBytes <= this.policy.maxBytes) return
    checkOpenEnded(openEndedBytes, this.policy)
    if (this.#arrivingBytes > this.policy.maxBytes) {
      throw new CacheError('no-room', 'the uploads in flight fill the whole cache')
    }
    this.#evictToLowMark(this.#arrivingBytes)
  }

  #evictToLowMark(incomingBytes: number): void {
    const { maxBytes, lowWatermark } = this.policy
    const isOver = (bytes: number): boolean => this.#storedBytes + incomingBytes > bytes
    const isDone = this.#evictWhile(
      'size',
      () => isOver(maxBytes * lowWatermark),
      () => isOver(maxBytes),
    )
    if (!isDone) void setImmediate().then(() => this.#evictToLowMark(this.#arrivingBytes))
  }

  #expire(): void {
    const cutoffMs = Date.now() - (this.policy.ttlMs ?? Infinity)
    const isDone = this.#evictWhile('ttl', (oldest) => oldest.lastUsedMs < cutoffMs)
    if (!isDone) void setImmediate().then(() => this.#expire())
  }

  /** Returns false if it has left some for a later turn of the event loop. */
  #evictWhile(
    reason: EvictionReason,
    mustGo: (oldest: Held) => boolean,
    isUrgent = (): boolean => false,
  ): boolean {
    const bytesBefore = this.#storedBytes
    const agesMs: number[] = []
    for (const [key, held] of this.#entries) {
      if (!mustGo(held) || (agesMs.length >= EVICTED_PER_TURN && !isUrgent())) break
      this.#remove(key)
      agesMs.push(Date.now() - held.lastUsedMs)
    }
    if (agesMs.length > 0) this.events.evicted(reason, agesMs, bytesBefore - this.#storedBytes)
    return agesMs.length < EVICTED_PER_TURN
  }
}
