import type { Frame, Frames } from '../content/frame.js'
import type { Pieces } from '../content/pieces.js'
import { rawFrame, rawFrameBytes } from '../content/raw-frame.js'
import type { SizeLimit } from '../content/upload.js'
import { CacheError } from '../errors.js'
import { type EntryKey, type Kind, packBlobKeys, unpackKey } from './key.js'

export type Form = 'plain' | 'zstd'

export interface EntryInfo {
  logicalBytes: number
  /** The name of the credential that wrote the entry: see writers.ts. */
  writer: string
  writtenMs: number
  /** What is stored beside the content: a JSON object of texts, of about 2 KiB at most. */
  attributes?: string
  /** As in `Entry`, from a store in which opening an entry costs much more than looking it up. */
  zstdBytes?: number
}

/** An entry opened for reading. It stays readable even if it is replaced or evicted meanwhile. */
export interface Entry {
  info: EntryInfo
  /** All of its content, where the store has that at hand. */
  plain?: Buffer
  /** The length of all its frames together. */
  zstdBytes: number
  /** The memory that it holds while it is open, beside a frame. */
  heldBytes?: number
  /**
   * The frames, from the one that holds `fromByte`. Call it once. Each frame is checked before it
   * is yielded: a damaged one removes the entry and throws a `corrupt` error.
   */
  frames(fromByte: number): Frames
  /**
   * In place of `frames`, where the store can do better than decoding them: the bytes of a span.
   */
  decoded?(start: number, end: number): AsyncGenerator<Buffer>
  close(): void
}

export interface WriteOptions {
  writer: string
  attributes?: string
  /** Leave an existing entry as it is, and count this as a use of it. */
  ifAbsent?: boolean
  /** Store it only in place of this very write, and not if that has gone or been replaced. */
  replacing?: Authorship
  /** Its length was not stated, so it may yet turn out too large: see `checkOpenEnded`. */
  isOpenEnded?: boolean
  /** Its uncompressed length, where that was stated. */
  declaredBytes?: number
  /** A store that can read a stream of frames back calls it before it asks for the first. */
  onReadBack?(readBack: ReadBack): void
}

/** The frames of an unfinished write that the store has taken so far. */
export type ReadBack = () => AsyncIterable<Frame>

/** Call it before evicting for an open-ended write, so that one cannot empty the cache in vain. */
export function checkOpenEnded(bytesSoFar: number, { bytes, description }: SizeLimit): void {
  if (bytesSoFar <= bytes / 4) return
  throw new CacheError(
    'too-large',
    `an upload of over a quarter of ${description} must state its length`,
  )
}

/** A larger entry may be a file of its own, which can vanish without the store's doing. */
export const MAX_EPOCH_BYTES = 15 * 1024

export interface StatOptions {
  /** Also check the stored bytes, where that costs less than storing them again. */
  verify?: boolean
}

/** Which entries to list. */
export interface Selection {
  kind: Kind
  namespace?: string
  name?: string
  /** Entries that were written earlier may be left out, where that saves work. */
  sinceMs?: number
  /** With `namespace`: the first digits of a name that is a hash. */
  hashStart?: string
  /** A bucket then lists a smaller entry only with a chance of its share of this. */
  sampleBytes?: number
}

export function isSelected(key: EntryKey, selection: Selection): boolean {
  const { kind, namespace = key.namespace, name = key.name, hashStart = '' } = selection
  const isNamed = key.name === name && name.startsWith(hashStart)
  return key.kind === kind && key.namespace === namespace && isNamed
}

export interface Listed {
  key: EntryKey
  info: EntryInfo
  /** The room that it takes, if it comes from a listing of more than one name. */
  storedBytes?: number
}

export type Authorship = Pick<EntryInfo, 'writer' | 'writtenMs' | 'attributes'>

export function isSameWrite(a: Authorship | undefined, b: Authorship): boolean {
  return a?.writer === b.writer && a.writtenMs === b.writtenMs && a.attributes === b.attributes
}

/** A failure is thrown as a CacheError, and is never reported as an absent entry. */
export interface EntryReader {
  /** Looks up many entries, and counts as a use of each, in the order given. */
  stat(keys: readonly EntryKey[], options?: StatOptions): Promise<(EntryInfo | undefined)[]>
  /** `stat` for blobs by the bytes of their hashes, which some stores do much quicker. */
  statBlobs(namespace: string, hashes: Buffer): Promise<(EntryInfo | undefined)[]>
  /**
   * Opens an entry, and counts as a use of it. `form` is the one that the caller expects to use.
   * `wholeBytes` is the length of what it is read as a part of. Too long a whole is not kept in
   * memory, and a part need not stay readable once it is evicted.
   */
  read(key: EntryKey, form: Form, wholeBytes?: number): Promise<Entry | undefined>
  /**
   * While it stays the same, each blob and AC value of up to MAX_EPOCH_BYTES that has been found is
   * still there, and a further use of it need not be counted. Undefined when the store cannot say.
   */
  readonly epoch: number | undefined
  /** While it is on, the store gives up most of the memory that only makes it faster. */
  spareMemory(isOn: boolean): void
}

/** Holds entries, and evicts them to stay within its size. */
export interface Entries extends EntryReader {
  /** The largest entry that fits now. */
  readonly maxEntryBytes: number
  /**
   * Compresses and stores content. Resolves once it is durable, or to false if `ifAbsent` or
   * `replacing` stands against it. It is invisible until `content` ends, and leaves no trace if `content` throws. Streamed
   * pieces are recycled, while a single buffer stays the caller's.
   */
  write(key: EntryKey, content: Pieces, options: WriteOptions): Promise<boolean>
  /** `write` for content that is already compressed. It recycles the frames. */
  writeFrames(key: EntryKey, frames: Frames, options: WriteOptions): Promise<boolean>
  /** Resolves to whether there was an entry. */
  delete(key: EntryKey): Promise<boolean>
  /**
   * Pages of the entries that were there when it began. It is no use of them. A page may be empty.
   */
  list(selection: Selection): AsyncIterable<Listed[]>
  /**
   * Deletes those that have not been rewritten since they were listed. Resolves to their number.
   */
  purge(entries: readonly Listed[]): Promise<number>
  /**
   * Resolves once every worker sees what this one has seen. Await it before an entry that was found
   * answers a write, since the write that brought it may still be under way.
   */
  settle(): Promise<void> | undefined
  /** The memory that it may hold for one write of several frames. The writer must have claimed it. */
  readonly streamedWriteBytes: number
}

/** `streamedWriteBytes` for content of this length. Its record is a little longer. */
export function storeBytesFor(
  { streamedWriteBytes }: Pick<Entries, 'streamedWriteBytes'>,
  contentBytes = Infinity,
): number {
  return Math.min(streamedWriteBytes, Math.ceil(contentBytes * 1.01) + 8192)
}

/** `statBlobs` for a reader that has no quicker way. */
export function statByKeys(
  reader: Pick<EntryReader, 'stat'>,
  namespace: string,
  hashes: Buffer,
): Promise<(EntryInfo | undefined)[]> {
  return reader.stat(packBlobKeys(namespace, hashes).map(unpackKey))
}

/** An entry that is wholly in memory, as one frame. */
export function entryOf(info: EntryInfo, frame: Frame): Entry {
  return { info, zstdBytes: frame.zstd.length, frames: () => frame, close: () => {} }
}

/** The same, in any number of frames. */
export function entryOfFrames(info: EntryInfo, frames: readonly Frame[], zstdBytes: number): Entry {
  if (frames.length === 1) return entryOf(info, frames[0] as Frame)
  async function* framesFrom(fromByte: number): AsyncGenerator<Frame> {
    yield* frames.filter((frame) => frame.offset + frame.logicalBytes > fromByte)
  }
  return { info, zstdBytes, frames: framesFrom, close: () => {} }
}

/**
 * An entry whose content is at hand. Should a frame be wanted after all, it is made on the spot.
 */
export class PlainEntry implements Entry {
  constructor(
    readonly info: EntryInfo,
    readonly plain: Buffer,
  ) {}

  get zstdBytes(): number {
    return rawFrameBytes(this.plain.length)
  }

  frames(): Frame {
    return { zstd: rawFrame(this.plain), offset: 0, logicalBytes: this.plain.length }
  }

  close(): void {}
}
