import { createRequire } from 'node:module'
import type { RootDatabase } from 'lmdb'
import { messageOf, systemCode } from '../../../errors.js'
import { statIfThere } from '../../../system/if-there.js'
import type { RuleUse } from '../../eviction/namespace-rules.js'
import { afterNamespace, FIRST_TAG, type PackedKey } from '../../key.js'
import { type Change, decodeIndexEntry, encodeIndexEntry, type IndexEntry } from './index-entry.js'
import { inodeOf, isReadOnly, type Layout } from './layout.js'

// Its CommonJS build loads in half the time, and a start loads it three times.
const { ABORT, open }: typeof import('lmdb') = createRequire(import.meta.url)('lmdb')

/** The index contradicts itself, and must be rebuilt from the records. */
export class IndexDamaged extends Error {}

/** Sums over all entries, and how far the index has caught up with the records. */
export interface Totals {
  entries: number
  logicalBytes: number
  blobFileBytes: number
  /** Records from this place in the log on, and blob files from this number on, are not indexed. */
  nextSegment: number
  nextOffset: number
  nextBlob: number
  /** See `Tombstones`. */
  retiring?: [file: number, offset: number][]
  /** No entry's last use is later. */
  newestUseMs?: number
  /** See `RuleUses`. */
  ruleUses?: { countedFor: string; uses: RuleUse[] }
}

export interface SegmentUse {
  bytes: number
  liveBytes: number
}

const TOTALS_KEY = '\x01'
const SEGMENT_PREFIX = '\x02'
const FIRST_ENTRY_KEY = String.fromCharCode(FIRST_TAG)
const CHECKSUM_BYTES = 4
const REMOVED_EVERY = 8
const PAGE_ENTRIES = 512
/** LMDB's codes for a page that is missing or of the wrong type, and for a file that is not its. */
const DAMAGE_CODES: unknown[] = [-30797, -30796, -30795, -30793]

const latin1Keys = {
  writeKey: (key: string | Uint8Array, target: Buffer, start: number): number => {
    if (typeof key === 'string') return start + target.write(key, start, 'latin1')
    target.set(key, start)
    return start + key.length
  },
  readKey: (source: Buffer, start: number, end: number): string =>
    source.toString('latin1', start, end),
}

/** The persistent index, in LMDB. Each thread opens its own, and only one commits. */
export class IndexDb {
  readonly #db: RootDatabase<Buffer, string>
  /** Tells its files from any that replace them. */
  readonly inodes: string

  constructor(
    private readonly layout: Layout,
    readOnly = isReadOnly(layout.indexDir),
  ) {
    this.#db = open<Buffer, string>({
      path: layout.indexDir,
      noSubdir: false,
      readOnly,
      encoding: 'binary',
      keyEncoder: latin1Keys,
      pageSize: 4096,
      // Address space only. It spares remapping while another thread reads.
      mapSize: 16 * 2 ** 30,
      overlappingSync: false,
    })
    this.inodes = inodesOf(layout)
  }

  /** Whether the files that it has open are no longer those in the folder. */
  get isDisplaced(): boolean {
    return inodesOf(this.layout) !== this.inodes
  }

  get(key: PackedKey): IndexEntry | undefined {
    const value = this.#guarded(() => this.#db.getBinaryFast(key))
    return value && decodeIndexEntry(value, checkedLength(key, value))
  }

  /**
   * The entries whose keys start with `prefix`, in key order. Each page has its own snapshot, so a
   * slow walk pins no old pages. A key that is not wanted has its whole namespace skipped.
   */
  *pages(
    prefix = '',
    isWanted?: (key: PackedKey) => boolean,
  ): Generator<[PackedKey, IndexEntry][]> {
    let start = prefix || FIRST_ENTRY_KEY
    for (;;) {
      let hasSkipped = false
      const range = this.#db.getRange({ start, limit: PAGE_ENTRIES })
      const page: [PackedKey, IndexEntry][] = []
      this.#guarded(() => {
        for (const { key, value } of range) {
          if (key < start) throw new IndexDamaged('keys are out of order')
          if (!key.startsWith(prefix)) break
          if (isWanted?.(key) === false) {
            hasSkipped = true
            start = afterNamespace(key)
            break
          }
          page.push([key, decodeIndexEntry(value, checkedLength(key, value))])
          start = `${key}\0`
        }
      })
      this.refresh()
      if (page.length > 0 || hasSkipped) yield page
      if (page.length < PAGE_ENTRIES && !hasSkipped) return
    }
  }

  /** Entries, segments and totals together, as LMDB counts them. */
  get rowCount(): number {
    return (this.#db.getStats() as { entryCount: number }).entryCount
  }

  /** Undefined until the first commit. */
  totals(): Totals | undefined {
    const value = this.#guarded(() => this.#db.getBinary(TOTALS_KEY))
    return value && parseChecked<Totals>(TOTALS_KEY, value)
  }

  segments(): Map<number, SegmentUse> {
    const range = this.#db.getRange({ start: SEGMENT_PREFIX, end: FIRST_ENTRY_KEY })
    const rows = this.#guarded(() => [...range])
    return new Map(rows.map(({ key, value }) => [Number(key.slice(1)), parseChecked(key, value)]))
  }

  /** Writes all of it durably, or none of it. An undefined segment is removed. */
  commit(
    changes: Iterable<Change>,
    segments: Iterable<[number, SegmentUse | undefined]>,
    totals: Totals,
  ): void {
    const write = (key: string, value: Buffer | null | undefined): void => {
      if (value) this.#db.putSync(key, withChecksum(key, value))
      else this.#db.removeSync(key)
    }
    this.#guarded(() =>
      this.#db.transactionSync(() => {
        for (const [key, entry] of changes) write(key, entry && encodeIndexEntry(entry))
        for (const [id, use] of segments) {
          write(SEGMENT_PREFIX + id, use && Buffer.from(JSON.stringify(use)))
        }
        write(TOTALS_KEY, Buffer.from(JSON.stringify(totals)))
      }),
    )
  }

  /** Writes rows again, some after taking them out, in a transaction that is then dropped. */
  rehearse(keys: readonly PackedKey[]): void {
    this.#db.transactionSync(() => {
      for (const [at, key] of keys.entries()) {
        const value = this.#db.getBinary(key)
        if (!value) continue
        if (at % REMOVED_EVERY === 0) this.#db.removeSync(key)
        this.#db.putSync(key, value)
      }
      return ABORT
    })
  }

  /** A commit that changes nothing, whatever another process commits meanwhile. */
  commitNothing(): void {
    this.#db.transactionSync(() => {
      const totals = this.#db.getBinary(TOTALS_KEY)
      if (totals) this.#db.putSync(TOTALS_KEY, totals)
    })
  }

  /** Lets go of this thread's snapshot, so that the next read sees the latest commit. */
  refresh(): void {
    this.#db.resetReadTxn()
  }

  /** Frees the snapshots that killed processes have left. */
  dropDeadReaders(): void {
    this.#db.readerCheck()
  }

  close(): Promise<void> {
    return this.#db.close()
  }

  #guarded<Result>(action: () => Result): Result {
    try {
      return action()
    } catch (error) {
      throw DAMAGE_CODES.includes(systemCode(error)) ? new IndexDamaged(messageOf(error)) : error
    }
  }
}

export function inodesOf({ indexFile, indexLockFile }: Layout): string {
  return [indexFile, indexLockFile].map((file) => inodeOf(statIfThere(file))).join()
}

/** FNV-1a, since LMDB checks nothing itself. For so few bytes it beats a call into zlib. */
function checksum(key: string, value: Buffer, length: number): number {
  let hash = 0x811c9dc5
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193)
  for (let at = 0; at < length; at++) hash = Math.imul(hash ^ (value[at] as number), 0x01000193)
  return hash >>> 0
}

function withChecksum(key: string, value: Buffer): Buffer {
  const sealed = Buffer.allocUnsafe(value.length + CHECKSUM_BYTES)
  sealed.writeUInt32LE(checksum(key, value, value.length), value.copy(sealed))
  return sealed
}

/** The length of a stored value without its checksum. */
function checkedLength(key: string, sealed: Buffer): number {
  const length = sealed.length - CHECKSUM_BYTES
  if (length < 0 || sealed.readUInt32LE(length) !== checksum(key, sealed, length)) {
    throw new IndexDamaged('a value fails its checksum')
  }
  return length
}

function parseChecked<Value>(key: string, sealed: Buffer): Value {
  return JSON.parse(sealed.toString('utf8', 0, checkedLength(key, sealed)))
}
