import { setImmediate, setTimeout } from 'node:timers/promises'
import type { Codec } from '../content/codec.js'
import { eachFrame, type Frame, type Frames, isOneFrame } from '../content/frame.js'
import type { Pieces } from '../content/pieces.js'
import type { SizeLimit } from '../content/upload.js'
import { CacheError } from '../errors.js'
import { unshared } from '../runtime/buffers.js'
import { type DocumentAccess, Documents, type DocumentVersion } from './documents.js'
import {
  checkOpenEnded,
  type Entries,
  type Entry,
  type EntryInfo,
  entryOfFrames,
  isSameWrite,
  isSelected,
  type Listed,
  type Selection,
  statByKeys,
  type WriteOptions,
} from './entries.js'
import { limitName, NamespaceRules, type RuleUse, type Terms } from './eviction/namespace-rules.js'
import { type EvictionPolicy, type EvictionReason, writersBytesOf } from './eviction/policy.js'
import { SteadyClock } from './eviction/steady-clock.js'
import { type EntryKey, type PackedKey, packKey, unpackKey } from './key.js'
import { isInGrace } from './reader-share.js'
import { NO_REPLICATION } from './replication.js'
import type { StoreEvents, StoreStatus, Usage } from './status.js'
import type { Store } from './store.js'
import { UploadInFlight } from './upload-in-flight.js'
import { UploadShares } from './upload-shares.js'
import { lastWriter } from './writers.js'

interface Held {
  info: EntryInfo
  frames: Frame[]
  zstdBytes: number
  lastUsedMs: number
  groups: Group[]
}

/** Entries under one limit. */
interface Group extends SizeLimit {
  /** Least recently used first. */
  entries: Map<PackedKey, Held>
  storedBytes: number
  arrivingBytes: number
  /** What the uploads of several frames hold of those. */
  holdings: Map<UploadInFlight, number>
}

function groupOf(bytes: number, description: string): Group {
  const nothing = { entries: new Map(), storedBytes: 0, arrivingBytes: 0 }
  return { bytes, description, ...nothing, holdings: new Map() }
}

/** Roughly what the objects around an entry's bytes cost. */
const OVERHEAD_BYTES = 512
const PAGE_ENTRIES = 512
const EVICTED_PER_TURN = 2000
const GRACE_REVIEW_MS = 50

function memoryDocument(): DocumentAccess {
  let page: DocumentVersion | undefined
  return {
    read: async () => page,
    async write(bytes) {
      page = { bytes, revision: String(Number(page?.revision ?? 0) + 1) }
      return page.revision
    },
  }
}

/** Keeps compressed entries in this process. Eviction does no I/O, so it needs no thread. */
export class MemoryStore implements Store, Entries, StoreStatus {
  readonly entries: Entries = this
  readonly status: StoreStatus = this
  readonly replication = NO_REPLICATION
  readonly folderSpace = undefined
  readonly fault = undefined
  readonly epoch = undefined
  readonly reservedBytes = 0
  readonly streamedWriteBytes = 0
  readonly maxEntryBytes: number
  readonly documents: Documents
  readonly #all: Group
  /** All but the readers' share. */
  readonly #writers: Group
  readonly #readerShare: Group | undefined
  readonly #ofRule: Group[]
  readonly #rules: NamespaceRules
  /** Entries that share a TTL, least recently used first. */
  readonly #byTtl = new Map<number, Group>()
  readonly #groupsByTerms = new Map<Terms, Group[]>()
  readonly #clock = new SteadyClock()
  readonly #timer: NodeJS.Timeout
  #logicalBytes = 0

  constructor(
    private readonly policy: EvictionPolicy,
    private readonly codec: Codec,
    private readonly events: StoreEvents,
  ) {
    this.#rules = new NamespaceRules(policy)
    this.#writers = groupOf(writersBytesOf(policy), 'storage.max_size')
    this.#ofRule = this.#rules.all.map((rule) =>
      groupOf(rule.maxBytes ?? Infinity, limitName(rule)),
    )
    this.#readerShare = this.#ofRule[this.#rules.share ?? -1]
    this.#all = this.#readerShare ? groupOf(Infinity, 'the store') : this.#writers
    this.maxEntryBytes = Math.floor(this.#writers.bytes * policy.lowWatermark)
    this.documents = new Documents(policy.maxBytes, memoryDocument)
    this.#timer = setInterval(() => this.#expire(), policy.intervalMs).unref()
  }

  async stat(keys: readonly EntryKey[]): Promise<(EntryInfo | undefined)[]> {
    return keys.map((key) => this.#use(packKey(key))?.info)
  }

  statBlobs(namespace: string, hashes: Buffer): Promise<(EntryInfo | undefined)[]> {
    return statByKeys(this, namespace, hashes)
  }

  async read(key: EntryKey): Promise<Entry | undefined> {
    const held = this.#use(packKey(key))
    return held && entryOfFrames(held.info, held.frames, held.zstdBytes)
  }

  async write(key: EntryKey, content: Pieces, options: WriteOptions): Promise<boolean> {
    return this.writeFrames(key, await this.codec.encode(content), options)
  }

  async writeFrames(key: EntryKey, frames: Frames, options: WriteOptions): Promise<boolean> {
    const terms = this.#rules.of(key.namespace)
    const groups = this.#groupsFor(terms)
    const share = terms.isInShare ? this.#readerShare : undefined
    const asked = share ? { ...options, isOpenEnded: false } : options
    const kept: Frame[] = []
    let [logicalBytes, zstdBytes] = [0, 0]
    let heldBytes = 0
    const release = (): void => {
      for (const group of groups) {
        group.arrivingBytes -= heldBytes
        group.holdings.delete(upload)
      }
      heldBytes = 0
    }
    const upload = new UploadInFlight(lastWriter(options.writer), release)
    const isStream = !isOneFrame(frames)
    try {
      for await (const frame of isStream ? upload.receive(frames) : eachFrame(frames)) {
        if (upload.failure) throw upload.failure
        kept.push({ ...frame, zstd: unshared(frame.zstd) })
        zstdBytes += frame.zstd.length
        logicalBytes += frame.logicalBytes
        heldBytes = zstdBytes
        for (const group of groups) group.arrivingBytes += frame.zstd.length
        if (isStream) for (const { holdings } of groups) holdings.set(upload, heldBytes)
        for (const group of groups) this.#makeRoom(group, zstdBytes, asked)
        if (share) await this.#outlastGrace(share)
      }
    } finally {
      release()
    }

    const packed = packKey(key)
    if (options.ifAbsent && this.#use(packed)) return false
    const earlier = this.#all.entries.get(packed)?.info
    if (options.replacing && !isSameWrite(earlier, options.replacing)) return false
    this.#remove(packed)
    const { writer, attributes } = options
    const info = { logicalBytes, writer, attributes, writtenMs: Date.now() }
    const held = { info, frames: kept, zstdBytes, lastUsedMs: this.#clock.nowMs(), groups }
    const incomingBytes = zstdBytes + OVERHEAD_BYTES
    for (const group of groups) {
      const isHigh = group.storedBytes + incomingBytes > group.bytes * this.policy.highWatermark
      if (isHigh) this.#evictToLowMark(group, incomingBytes)
    }
    for (const group of groups) {
      group.entries.set(packed, held)
      group.storedBytes += incomingBytes
    }
    this.#logicalBytes += logicalBytes
    return true
  }

  async delete(key: EntryKey): Promise<boolean> {
    return this.#remove(packKey(key))
  }

  async *list(selection: Selection): AsyncGenerator<Listed[]> {
    // A copy, since each use moves an entry to the end of the map.
    const all = [...this.#all.entries.keys()]
    for (let at = 0; at < all.length; at += PAGE_ENTRIES) {
      const listed = all.slice(at, at + PAGE_ENTRIES).flatMap((key) => {
        const held = this.#all.entries.get(key)
        const storedBytes = (held?.zstdBytes ?? 0) + OVERHEAD_BYTES
        return held ? { key: unpackKey(key), info: held.info, storedBytes } : []
      })
      yield listed.filter(({ key }) => isSelected(key, selection))
      await setImmediate()
    }
  }

  async purge(entries: readonly Listed[]): Promise<number> {
    const purged = entries.filter(({ key, info }) => {
      const packed = packKey(key)
      return isSameWrite(this.#all.entries.get(packed)?.info, info) && this.#remove(packed)
    })
    return purged.length
  }

  /** Every worker reads through this one. */
  settle(): undefined {}

  /** All that it holds is entries. */
  spareMemory(): void {}

  usage(): Usage {
    return {
      entries: this.#all.entries.size,
      storedBytes: this.#all.storedBytes,
      logicalBytes: this.#logicalBytes,
      maxBytes: this.policy.maxBytes,
    }
  }

  ruleUses(): RuleUse[] {
    return this.#ofRule.map(({ entries, storedBytes }) => ({ entries: entries.size, storedBytes }))
  }

  async close(): Promise<void> {
    clearInterval(this.#timer)
  }

  /** The whole store comes last, since what a rule evicts it need not take from others. */
  #groupsFor(terms: Terms): Group[] {
    let groups = this.#groupsByTerms.get(terms)
    if (groups) return groups
    groups = terms.rules.map((rule) => this.#ofRule[rule] as Group)
    if (terms.ttlMs < Infinity) {
      const peers = this.#byTtl.get(terms.ttlMs) ?? groupOf(Infinity, 'a TTL')
      this.#byTtl.set(terms.ttlMs, peers)
      groups.push(peers)
    }
    if (!terms.isInShare) groups.push(this.#writers)
    if (this.#readerShare) groups.push(this.#all)
    this.#groupsByTerms.set(terms, groups)
    return groups
  }

  #use(key: PackedKey): Held | undefined {
    const held = this.#all.entries.get(key)
    if (!held) return undefined
    held.lastUsedMs = this.#clock.nowMs()
    for (const { entries } of held.groups) {
      entries.delete(key)
      entries.set(key, held)
    }
    return held
  }

  #remove(key: PackedKey): boolean {
    const held = this.#all.entries.get(key)
    if (!held) return false
    for (const group of held.groups) {
      group.storedBytes -= held.zstdBytes + OVERHEAD_BYTES
      group.entries.delete(key)
    }
    this.#logicalBytes -= held.info.logicalBytes
    return true
  }

  #makeRoom(group: Group, bytesSoFar: number, { writer, isOpenEnded }: WriteOptions): void {
    const fits = (): boolean => group.storedBytes + group.arrivingBytes <= group.bytes
    if (fits()) return
    if (isOpenEnded) checkOpenEnded(bytesSoFar, group)
    while (group.arrivingBytes > group.bytes) {
      const upload = new UploadShares(group.holdings).nextToGiveWayTo(writer)
      if (!upload)
        throw new CacheError('no-room', `the uploads in flight fill all of ${group.description}`)
      upload.giveWay(group.description)
    }
    if (!fits()) this.#evictToLowMark(group, group.arrivingBytes)
  }

  /** Waits for the downloads that are in the way, but too new to evict. */
  async #outlastGrace(share: Group): Promise<void> {
    const incomingBytes = (): number => share.arrivingBytes + OVERHEAD_BYTES
    while (share.storedBytes > 0 && share.storedBytes + incomingBytes() > share.bytes) {
      await setTimeout(GRACE_REVIEW_MS)
      this.#evictToLowMark(share, incomingBytes())
    }
  }

  #evictToLowMark(group: Group, incomingBytes: number): void {
    const isOver = (bytes: number): boolean => group.storedBytes + incomingBytes > bytes
    const isDone = this.#evictWhile(
      group,
      'size',
      () => isOver(group.bytes * this.policy.lowWatermark),
      () => isOver(group.bytes),
    )
    if (!isDone) void setImmediate().then(() => this.#evictToLowMark(group, group.arrivingBytes))
  }

  #expire(): void {
    const nowMs = this.#clock.nowMs()
    const isDone = [...this.#byTtl].every(([ttlMs, group]) =>
      this.#evictWhile(group, 'ttl', (oldest) => oldest.lastUsedMs < nowMs - ttlMs),
    )
    if (!isDone) void setImmediate().then(() => this.#expire())
  }

  /** Returns false if it has left some for a later turn of the event loop. */
  #evictWhile(
    group: Group,
    reason: EvictionReason,
    mustGo: (oldest: Held) => boolean,
    isUrgent = (): boolean => false,
  ): boolean {
    const bytesBefore = group.storedBytes
    const agesMs: number[] = []
    for (const [key, held] of group.entries) {
      if (!mustGo(held) || (agesMs.length >= EVICTED_PER_TURN && !isUrgent())) break
      if (group === this.#readerShare && isInGrace(held.info)) continue
      this.#remove(key)
      agesMs.push(this.#clock.nowMs() - held.lastUsedMs)
    }
    if (agesMs.length > 0) this.events.evicted(reason, agesMs, bytesBefore - group.storedBytes)
    return agesMs.length < EVICTED_PER_TURN
  }
}
